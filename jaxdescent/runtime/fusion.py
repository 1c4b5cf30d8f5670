"""Keeping XLA from fusing steps that run faster one after another."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def apart(function: Callable[..., Array], *arguments: Array) -> Array:
    """`function(*arguments)`, with the arguments and the result each computed just once.

    On a CPU, XLA fuses gathers with the code around them, which then is repeated for every use and
    is not vectorised, at up to ten times the cost. It drops a plain barrier before fusing, but
    keeps a branch.
    """
    result = jax.eval_shape(function, *arguments)

    def in_branch(*arguments: Array) -> Array:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, function, lambda *_: jnp.zeros_like(result), *arguments)

    return lax.platform_dependent(*arguments, cpu=in_branch, default=function)
