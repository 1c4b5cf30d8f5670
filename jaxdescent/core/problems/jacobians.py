"""Jacobians by whichever mode of autodiff a function allows, mended where autodiff fails."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.core.linear.dense import Vector, identity, nonzero
from jaxdescent.runtime.programs import shape_of
from jaxdescent.runtime.tracing import Closed, trace

Values = Float[Array, " m"]
Columns = Float[Array, "n m"]

_MOST_COTANGENT_ENTRIES = 1 << 20
_MOST_OPERATIONS = 150
# What JAX and the libraries on it raise for a derivative that they lack.
NO_DERIVATIVE = (TypeError, ValueError, RuntimeError, AssertionError, NotImplementedError)


def has_forward_mode(function: Closed) -> bool:
    """Whether `jax.jvp` works on it, which a `custom_vjp` prevents."""
    if "custom_vjp_call" not in function.program.operations:
        return True
    return _can_trace(function, lambda f, x: jax.jvp(f, (x,), (x,)))


def has_reverse_mode(function: Closed) -> bool:
    """Whether `jax.vjp` works on it, which a `while_loop` prevents."""
    if "while" not in function.program.operations:
        return True
    return _can_trace(function, lambda f, x: jax.grad(lambda x: f(x).sum())(x))


def _can_trace(function: Closed, differentiate: Callable) -> bool:
    known = function.program.facts
    if differentiate.__code__ not in known:
        point = shape_of(function.program.jaxpr.invars[-1].aval)
        try:
            derivative = trace(functools.partial(differentiate, function), point)
            known[differentiate.__code__] = "custom_lin" not in derivative.program.operations
        except NO_DERIVATIVE:
            known[differentiate.__code__] = False
    return known[differentiate.__code__]


def linearized(function: Callable, at: Any, forward: bool) -> tuple[Any, Callable]:
    """As `jax.linearize`; without a forward mode, by transposing the reverse one."""
    if forward:
        return jax.linearize(function, at)
    values, pull = jax.vjp(function, at)
    push = jax.linear_transpose(lambda cotangent: pull(cotangent)[0], values)
    return values, lambda tangent: push(tangent)[0]


def is_brief(function: Closed) -> bool:
    """Whether it is worth compiling a derivative of its own for each of a few parameters."""
    program = function.program
    looping = program.operations & {"while", "scan", "cond", "jaxdescent_loop", "custom_vjp_call"}
    return not looping and sum(1 for _ in program.equations()) <= _MOST_OPERATIONS


def jacobian(
    function: Callable[[Vector], Values], at: Vector, forward: bool
) -> tuple[Values, Columns]:
    """The values and Jᵀ, in memory that is linear in the number of values."""
    basis = identity(len(at), at.dtype)
    if forward:
        push = jax.vmap(lambda along: jax.jvp(function, (at,), (along,)), out_axes=(None, 0))
        return push(basis)

    def transposed() -> tuple[Values, Columns]:
        values, push = linearized(function, at, forward=False)
        return values, jax.vmap(push)(basis)

    try:
        return trace(transposed)()
    except NO_DERIVATIVE:  # its reverse rule is a loop or a callback, so pull back row by row
        values, pull = jax.vjp(function, at)
    places = jnp.arange(len(values))
    rows = lax.map(
        lambda place: pull((places == place).astype(values.dtype))[0],
        places,
        batch_size=int(np.clip(_MOST_COTANGENT_ENTRIES // len(values), 1, len(values))),
    )
    return values, rows.T


def _suspect_entries(columns: Columns, sizes: Vector) -> Array:
    """Where autodiff may have formed 0·∞ or ∞/∞, or squared a huge divisor and so got zero."""
    if columns.dtype != np.float32:
        return ~jnp.isfinite(columns)
    return ~jnp.isfinite(columns) | ((columns == 0) & is_huge(sizes)[:, None])


def is_huge(sizes: Vector) -> Array:
    return sizes > float(jnp.finfo(sizes.dtype).max) ** 0.45


def mended(
    function: Callable[[Vector], Values], values: Values, columns: Columns, sizes: Vector, up: Array
) -> Columns:
    """Jᵀ at a step of zero, with finite differences for its suspect entries. Not differentiable.

    The differences are one-sided, since such points lie at the edge of a domain or of the bounds:
    first upwards where `up` says so, and then the other way for what is still not finite.
    """
    n, defined = len(columns), jnp.isfinite(values).all()
    spacing = float(jnp.finfo(values.dtype).eps) ** (1 / 3) * nonzero(sizes) * jnp.where(up, 1, -1)
    columns = jnp.where(_suspect_entries(columns, sizes), jnp.nan, columns)

    def mend(count: Array, columns: Columns) -> Columns:
        k = count % n
        column = lax.dynamic_index_in_dim(columns, k, keepdims=False)
        h = lax.dynamic_index_in_dim(spacing, k, keepdims=False) * jnp.where(count < n, 1, -1)

        def add(multiple: Array, slope: Values) -> Values:
            step = jnp.where(np.arange(n, dtype=k.dtype) == k, multiple.astype(h.dtype) * h, 0)
            return slope + jnp.where(multiple == 1, 2 / h, -0.5 / h) * (function(step) - values)

        # A column that needs nothing makes no evaluation.
        broken = ~jnp.isfinite(column)
        stop = jnp.where(broken.any() & defined, np.uint32(3), np.uint32(1))
        slope = lax.fori_loop(np.uint32(1), stop, add, jnp.zeros_like(values))
        return lax.dynamic_update_index_in_dim(columns, jnp.where(broken, slope, column), k, 0)

    return lax.fori_loop(np.uint32(0), np.uint32(2 * n), mend, columns)
