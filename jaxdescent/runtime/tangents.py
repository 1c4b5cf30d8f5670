"""Forward derivatives along each axis in turn, leaving out the terms that are known to be zero.

JAX knows a tangent to be zero only for a whole array. So in the derivative by one entry of a
vector of parameters it still forms the terms of all the others, and multiplies them by zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float

from jaxdescent.runtime.tracing import Closed, trace

# How an operation moves the entries of its one operand.
_MOVES: dict[str, Callable[..., Any]] = {
    "slice": lambda a, start_indices, limit_indices, strides, **_: [
        a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]
    ],
    "squeeze": lambda a, dimensions, **_: [a.squeeze(tuple(dimensions))],
    "reshape": lambda a, new_sizes, dimensions, **_: [
        a.transpose(dimensions or range(a.ndim)).reshape(new_sizes)
    ],
    "split": lambda a, sizes, axis, **_: np.split(a, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda a, axis, **_: list(np.moveaxis(a, axis, 0)),
}
_ENTRYWISE = ("mul", "div", "neg", "copy", "convert_element_type")


class _Tangent(NamedTuple):
    value: Any  # None if it is zero
    support: np.ndarray | None = None  # where it may not be zero; None for anywhere


def along_each_axis(
    function: Callable[[Array], Array], at: Float[Array, " n"]
) -> tuple[Array, list[Array]]:
    """The value of `function`, and its derivative by each entry of its argument."""
    values, push = jax.linearize(function, at)
    linear = trace(push, at)
    axes = np.eye(len(at), dtype=at.dtype)
    columns = [_pushed(linear, _Tangent(axis, axis != 0)) for axis in axes]
    return values, [jnp.zeros_like(values) if one is None else one for one in columns]


def _pushed(linear: Closed, tangent: _Tangent) -> Array | None:
    jaxpr = linear.program.jaxpr
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    known: dict[Any, Any] = dict(zip(inputs, [*linear.constants, tangent], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [*map(read, equation.invars)])
        known.update(zip(equation.outvars, results, strict=True))
    result = read(jaxpr.outvars[0])
    return result.value if isinstance(result, _Tangent) else result


def _apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name, tangents = equation.primitive.name, [a for a in operands if isinstance(a, _Tangent)]
    types: list[Any] = [var.aval for var in equation.outvars]
    live = [one for one in tangents if one.value is not None]
    if tangents and not live:
        return [_Tangent(None)] * len(types)
    if name in ("add", "add_any") and len(live) == 1 and len(tangents) == 2:
        return [_Tangent(jnp.broadcast_to(live[0].value, types[0].shape))]

    def value_of(operand: Any, aval: Any) -> Any:
        if not isinstance(operand, _Tangent):
            return operand
        return jnp.zeros(aval.shape, aval.dtype) if operand.value is None else operand.value

    supports: list[Any] = [None] * len(types)
    if len(tangents) == 1 and (support := tangents[0].support) is not None:
        if name in _MOVES:
            supports = _MOVES[name](support, **equation.params)
        elif name in _ENTRYWISE and support.shape == types[0].shape:
            supports = [support]
        if all(one is not None and not one.any() for one in supports):
            return [_Tangent(None)] * len(types)
    values = [value_of(a, var.aval) for a, var in zip(operands, equation.invars, strict=True)]
    results = equation.primitive.bind(
        *values, **equation.primitive.get_bind_params(equation.params)
    )
    results = results if equation.primitive.multiple_results else [results]
    if not tangents:
        return results
    pairs = zip(results, supports, strict=True)
    return [_Tangent(a, b) if b is None or b.any() else _Tangent(None) for a, b in pairs]
