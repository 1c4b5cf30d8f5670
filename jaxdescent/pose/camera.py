"""The pinhole camera with skew and OpenCV's lens model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.pose.rotations import Parts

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


def perspective(placed: Parts) -> Pair:
    """The rays to points in the camera's frame; a harmless one for a point that is not ahead."""
    x, y, z = placed
    nearness = inverse_depth(z)
    return x * nearness, y * nearness


def inverse_depth(z: Values) -> Values:
    return 1 / jnp.where(z > 0, z, jnp.inf)
