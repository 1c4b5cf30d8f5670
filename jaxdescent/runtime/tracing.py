"""Closures as data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdescent.runtime.programs import Program

_LARGEST_LITERAL = 1024


class Closed(eqx.Module):
    """A traced function whose leaves are the arrays that it closed over.

    Custom derivative and batching rules see only their arguments, so closures pass through
    them in this form. Calling it never runs the original Python again.
    """

    constants: list[Array]
    program: Program = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> Any:
        leaves = self.program(*self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def shapes(self) -> Any:
        """The shapes and types of what it returns."""
        return jax.tree.unflatten(self.structure, [out.aval for out in self.program.jaxpr.outvars])

    def with_constants(self, constants: list[Array]) -> "Closed":
        return Closed(list(constants), self.program, self.structure)

    def split(self) -> tuple[list[Array], "Closed"]:
        """The constants, and the function without them: JAX keeps rules after their trace ends."""
        return self.constants, self.with_constants([])


def trace(function: Callable, *examples: PyTree) -> Closed:
    """`function` for arguments shaped like `examples`, with its constants as JAX found them."""
    # The lambda keeps JAX from answering out of its cache, with another trace's constants.
    traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    jaxpr: Any = traced.jaxpr
    if hasattr(jaxpr, "with_consts"):  # in JAX 0.12 it holds its constants, which may be tracers
        jaxpr = jaxpr.with_consts([])
    program = Program(jaxpr, len(jax.tree.leaves(examples)))
    return Closed(list(traced.consts), program, jax.tree.structure(shapes))


def as_one_call(function: Callable) -> Callable:
    """`function`, whose trace is a single operation, and so costs nothing to replay."""
    return jax.jit(lambda *arguments: function(*arguments))


def close(function: Callable, *examples: PyTree) -> Closed:
    """Trace `function` once, from inside another trace. Small known arrays join its program."""
    closed = trace(function, *examples)
    literals = {
        place: np.array(constant)
        for place, constant in enumerate(closed.constants)
        if isinstance(constant, np.ndarray) and constant.size <= _LARGEST_LITERAL
    }
    rest = [jnp.asarray(one) for place, one in enumerate(closed.constants) if place not in literals]
    program = Program(closed.program.jaxpr, closed.program.parameters, literals)
    return Closed(rest, program, closed.structure)
