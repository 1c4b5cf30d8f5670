"""A model with everything given but its free parameters."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdescent.core.linear.dense import Vector
from jaxdescent.curves.noise import Points, as_points
from jaxdescent.runtime.tracing import Closed


class Curve(eqx.Module):
    """One member's model, as a function from a vector of its free parameters to its points."""

    model: Closed
    x: list[Array]
    fixed: list[Float[Array, ""] | None]  # None for a parameter that is free
    shape: tuple[int, ...] = eqx.field(static=True)  # of a data set

    def __call__(self, free: Vector) -> Points:
        return as_points(jnp.broadcast_to(self.model(self.x, self.all(free)), self.shape))

    def all(self, free: Vector) -> list[Float[Array, ""]]:
        entries = iter(free)
        return [next(entries) if value is None else value for value in self.fixed]


def default_start(lower: Vector, upper: Vector) -> Vector:
    """SciPy's start: the middle of the bounds, a unit inside a single bound, or else 1."""
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    one_sided = jnp.where(below, lower + 1, jnp.where(above, upper - 1, 1))
    return jnp.where(below & above, lower / 2 + upper / 2, one_sided)
