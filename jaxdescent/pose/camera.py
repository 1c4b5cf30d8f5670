"""The pinhole camera with skew and OpenCV's lens model, and checks of what describes a view."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdescent.pose.rotations import Parts, rotation_matrix
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import float_width, is_traced

Values = Float[Array, " n"]
Pair = tuple[Values, Values]

_UNDISTORTION_STEPS = 8


class Camera(NamedTuple):
    matrix: Float[Array, "3 3"]
    distortion: Float[Array, " coefficients"] | None

    @property
    def focal_length(self) -> Float[Array, ""]:
        return jnp.sqrt(jnp.abs(self.matrix[0, 0] * self.matrix[1, 1]))

    def astype(self, dtype: Any) -> "Camera":
        return jax.tree.map(lambda leaf: leaf.astype(dtype), self)

    def to_pixels(self, x: Values, y: Values) -> Pair:
        """The pixels of the rays (x, y, 1)."""
        k = self.matrix
        x, y = self._distorted(x, y)
        return k[0, 0] * x + k[0, 1] * y + k[0, 2], k[1, 1] * y + k[1, 2]

    def to_rays(self, u: Values, v: Values) -> Pair:
        """The inverse of `to_pixels`. Where the lens model has none, the lens is ignored."""
        k = self.matrix
        bent_y = (v - k[1, 2]) / k[1, 1]
        bent_x = (u - k[0, 2] - k[0, 1] * bent_y) / k[0, 0]
        if self.distortion is None:
            return bent_x, bent_y

        def newton(_: Array, ray: Pair) -> Pair:
            (x, y), push = jax.linearize(self._distorted, *ray)
            one, zero = jnp.ones_like(x), jnp.zeros_like(x)
            (a, c), (b, d) = push(one, zero), push(zero, one)
            dx, dy, determinant = x - bent_x, y - bent_y, a * d - b * c
            x, y = (
                ray[0] - (d * dx - b * dy) / determinant,
                ray[1] - (a * dy - c * dx) / determinant,
            )
            return jnp.where(determinant > 0, x, bent_x), jnp.where(determinant > 0, y, bent_y)

        return lax.fori_loop(0, _UNDISTORTION_STEPS, newton, (bent_x, bent_y))

    def _distorted(self, x: Values, y: Values) -> Pair:
        if self.distortion is None:
            return x, y
        k1, k2, p1, p2, *more = self.distortion
        r2 = x * x + y * y
        radial = 1 + r2 * (k1 + r2 * (k2 + r2 * more[0] if more else k2))
        if len(more) >= 4:
            radial /= 1 + r2 * (more[1] + r2 * (more[2] + r2 * more[3]))
        x, y = (
            x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
            y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y),
        )
        if len(more) >= 8:
            x, y = x + r2 * (more[4] + r2 * more[5]), y + r2 * (more[6] + r2 * more[7])
        if len(more) == 10:
            (cx, cy), (sx, sy) = jnp.cos(self.distortion[12:]), jnp.sin(self.distortion[12:])
            depth = sy * x - cy * sx * y + cy * cx
            x, y = cx * x / depth, (cy * y - sx * sy * x) / depth
        return x, y


def project(
    points: Float[ArrayLike, "n 3"],
    rotation: Float[ArrayLike, "3 3"],
    translation: Float[ArrayLike, "3"],
    camera_matrix: Float[ArrayLike, "3 3"],
    *,
    distortion: Float[ArrayLike, " coefficients"] | None = None,
) -> Float[Array, "n 2"]:
    """The pixels at which a camera sees `rotation @ point + translation`; NaN if behind it.

    `rotation` may also be a rotation vector. The other arguments are those of `solve`.

    >>> camera = [[100, 0, 50], [0, 100, 50], [0, 0, 1]]
    >>> jd.pose.project([[1, 0, 0]], jnp.eye(3), [0, 0, 4], camera).tolist()
    [[75.0, 50.0]]
    """
    points, camera = read_rows("points", points, 3), read_camera(camera_matrix, distortion)
    return _project(points, *read_pose("", rotation, translation), camera)


@compiled
def _project(points: Array, rotation: Array, translation: Array, camera: Camera) -> Array:
    dtype = float_width((points, rotation, translation), camera)
    placed = rotation.astype(dtype) @ points.astype(dtype).T + translation.astype(dtype)[:, None]
    pixels = jnp.stack(camera.astype(dtype).to_pixels(*perspective(placed)), axis=1)
    return jnp.where(placed[2, :, None] > 0, pixels, jnp.nan)


def perspective(placed: Parts) -> Pair:
    """The rays to points in the camera's frame; a harmless one for a point that is not ahead."""
    x, y, z = placed
    nearness = inverse_depth(z)
    return x * nearness, y * nearness


def inverse_depth(z: Values) -> Values:
    return 1 / jnp.where(z > 0, z, jnp.inf)


def read_array(name: str, value: Any) -> Array:
    """An array of real numbers, left where it is. Lists take the float width of other inputs."""
    if not isinstance(value, jax.Array | np.ndarray):
        try:
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be an array, with rows of one length") from error
        if value.dtype.kind == "f" and not jax.config.read("jax_enable_x64"):
            value = value.astype(np.float32)
    if not (value.dtype.kind in "iu" or jnp.issubdtype(value.dtype, jnp.floating)):
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    return value  # type: ignore[return-value]


def read_rows(name: str, value: Any, width: int) -> Array:
    array = read_array(name, value)
    if array.shape[1:] == (1, width):  # as OpenCV's detectors give them
        array = array[:, 0]
    if array.shape[1:] != (width,) or not len(array):
        remedy = "; for a batch, use jax.vmap" if array.ndim > 2 else ""
        if width == 3 and array.shape[1:] == (2,):
            remedy = "; give a flat object a column of zeros"
        raise ValueError(f"{name} must have shape (n, {width}), not {array.shape}{remedy}")
    return array


def read_pixels(pixels: Any, count: int) -> Array:
    pixels = read_rows("pixels", pixels, 2)
    if len(pixels) != count:
        raise ValueError(
            f"pixels has {len(pixels)} rows for {count} points; mark an unseen point with NaN"
        )
    return pixels


def read_camera(camera_matrix: Any, distortion: Any) -> Camera:
    matrix = read_array("camera_matrix", camera_matrix)
    form = "camera_matrix must be [[fx, skew, cx], [0, fy, cy], [0, 0, 1]]"
    if matrix.shape != (3, 3):
        raise ValueError(f"{form}, but has shape {matrix.shape}")
    if not is_traced(matrix):
        (fx, _, _), (below, fy, _), last = values = np.asarray(matrix).tolist()
        if not np.isnan(values).any() and (fx * fy == 0 or [below, *last] != [0, 0, 0, 1]):
            raise ValueError(f"{form} with fx, fy ≠ 0, not {values}; is it transposed?")
    if distortion is not None:
        distortion = read_array("distortion", distortion)
        if distortion.size not in (4, 5, 8, 12, 14) or distortion.size not in distortion.shape:
            raise ValueError(
                "distortion must hold 4, 5, 8, 12 or 14 numbers in OpenCV's order, (k1, k2, p1, "
                f"p2, k3, ...), but has shape {distortion.shape}; pad it with zeros"
            )
        distortion = distortion.reshape(-1)
    return Camera(matrix, distortion)


def read_pose(owner: str, rotation: Any, translation: Any) -> tuple[Array, Array]:
    rotation = read_array(f"{owner}rotation", rotation)
    translation = read_array(f"{owner}translation", translation)
    if rotation.size == 3:
        rotation = rotation_matrix(rotation.reshape(3))
    if rotation.shape != (3, 3):
        raise ValueError(f"{owner}rotation must have shape (3, 3) or (3,), not {rotation.shape}")
    if translation.size != 3:
        raise ValueError(f"{owner}translation must have shape (3,), not {translation.shape}")
    if not is_traced(rotation):
        check_rotations(f"{owner}rotation", np.asarray(rotation))
    return rotation, translation.reshape(3)


def check_rotations(name: str, matrices: Float[np.ndarray, "*batch 3 3"]) -> None:
    """NaN passes: it is what a failed solve may give, and makes the next one fail in turn."""
    matrices = matrices[np.isfinite(matrices).all(axis=(-2, -1))]
    skewed = np.abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)) > 0.02
    if skewed.any() or (np.linalg.det(matrices) < 0).any():
        raise ValueError(f"{name} must be orthonormal, with determinant +1")
