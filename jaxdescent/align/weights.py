"""Robust weights for an error image, with the scale taken from the errors."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.align.levels import Level
from jaxdescent.align.scene import Picture, Plane
from jaxdescent.core.problems.losses import Loss, Trimmed

_MEDIAN_SQUARE = 0.455  # of a standard normal variable
# Pixels this far out of place are never outliers, even if most others match exactly.
_LEAST_SHIFT = 0.1


def robust_weights(loss: Loss, error: Picture, weights: Plane, level: Level) -> Plane:
    """ρ′ for each pixel. Those without `weights` have no say in the scale."""
    squares = jnp.mean(error * error, axis=0)
    if isinstance(loss, Trimmed):
        return (squares <= quantile(squares, weights, 1 - loss.fraction)).astype(error.dtype)
    # Flat parts match under any warp. If they set the scale, every edge would be an outlier.
    variance = quantile(squares, weights * level.steepness, 0.5) / _MEDIAN_SQUARE
    variance += (_LEAST_SHIFT * level.steepness) ** 2 + jnp.finfo(error.dtype).tiny ** 0.5
    return loss.weights((squares / variance).ravel()).reshape(squares.shape)


def quantile(values: Plane, weights: Plane, share: float | Array) -> Float[Array, ""]:
    """The least of the non-negative `values` that has this share of the weight at or below it.

    Such floats are ordered as their bits are, so it is found one bit at a time, which is many
    times faster than a sort. Values that agree to four digits count as equal.
    """
    bits = lax.bitcast_convert_type(lax.stop_gradient(values).astype(jnp.float32), jnp.int32) >> 11
    weights = lax.stop_gradient(weights)
    wanted = lax.stop_gradient(share) * weights.sum()

    def refine(place: Array, found: Array) -> Array:
        raised = found | (jnp.int32(1 << 19) >> place)
        return jnp.where(jnp.sum(jnp.where(bits < raised, weights, 0)) < wanted, raised, found)

    found = lax.fori_loop(jnp.int32(0), jnp.int32(20), refine, jnp.int32(0))
    return jnp.max(jnp.where((bits <= found) & (weights > 0), values, 0))
