"""Units in which float32 can hold the squares of a problem's residuals and slopes.

They are powers of two, so changing to them rounds nothing, and they are one unless needed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.core.linear.dense import Vector, nonzero

# Outside the safe range a size is brought to the nearer end of the comfortable one. That reaches
# high, since residuals may fall a long way from the start.
_SAFE, _COMFORTABLE = (2.0**-27, 2.0**40), (1.0, 2.0**24)


class Units(NamedTuple):
    parameters: Vector
    residual: Float[Array, ""]

    @classmethod
    def ones(cls, size: int) -> "Units":
        return cls(jnp.ones(size, np.float32), jnp.ones((), np.float32))

    def scaled(self, x: Vector) -> Vector:
        return x / self.parameters


def are_safe(squares: Vector) -> Array:
    return ((squares > _SAFE[0] ** 2) & (squares < _SAFE[1] ** 2)).all()


def suitable_units(
    residuals: Float[Array, " m"], columns: Float[Array, "n m"], sizes: Vector
) -> Units:
    slopes = jnp.where(jnp.isfinite(columns), jnp.abs(columns), 0).max(axis=1)
    residual = _unit_of(jnp.maximum(jnp.abs(residuals).max(), (slopes * sizes).max()))
    # A parameter without a slope yet goes by its own size.
    by_slope = 1 / _unit_of(jnp.clip(slopes / residual, 2.0**-126, 2.0**126))
    return Units(jnp.where(slopes > 0, by_slope, _unit_of(sizes)), residual)


def _unit_of(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    exponent = lax.bitcast_convert_type(nonzero(size), np.uint32) & np.uint32(0x7F800000)
    power = lax.bitcast_convert_type(exponent, np.float32)
    extreme = jnp.isfinite(power) & ((power < _SAFE[0]) | (power > _SAFE[1]))
    return jnp.where(extreme, power / jnp.clip(power, *_COMFORTABLE), 1)
