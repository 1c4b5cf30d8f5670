"""Reading and checking the arrays that describe a view."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.pose.camera import Camera
from jaxdescent.pose.rotations import rodrigues, rotation_matrix
from jaxdescent.runtime.inputs import as_array, is_traced


def read_array(name: str, value: Any, missing: bool = False) -> Array:
    """An array of real numbers, left where it is. `origin.py` guards against narrowing."""
    value = as_array(name, value, missing=missing, narrowed=False)
    if not (value.dtype.kind in "iu" or jnp.issubdtype(value.dtype, jnp.floating)):
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    wide = isinstance(value, np.ndarray) and value.dtype.kind in "iu" and value.itemsize == 8
    if wide and np.abs(value).max(initial=0) >= 2**31:  # JAX would wrap it round
        value = value.astype(float)
    return value  # type: ignore[return-value]


def read_rows(name: str, value: Any, width: int) -> Array:
    array = read_array(name, value, missing=True)
    if array.ndim == 3 and array.shape[2] == width and 1 in array.shape[:2]:  # OpenCV's layouts
        array = array.reshape(-1, width)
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
    """A rotation matrix and a translation. A rotation vector on the host keeps all its digits."""
    rotation = read_array(f"{owner}rotation", rotation)
    translation = read_array(f"{owner}translation", translation)
    if rotation.size == 3:
        wide = isinstance(rotation, np.ndarray) and rotation.dtype == np.float64
        rotation = (rodrigues if wide else rotation_matrix)(rotation.reshape(3))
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
