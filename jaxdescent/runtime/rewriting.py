"""Operations in the forms that a kernel needs, put in place of XLA's own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import mlir
from jaxtyping import Array

from jaxdescent.runtime import exponential
from jaxdescent.runtime.programs import Program

_SHORT = 32  # XLA leaves a sum of so few terms alone


def for_kernel(program: Program) -> Program:
    """`program` with sums and products that XLA will not hand to a library."""
    return Program(_rewritten(program.jaxpr), program.parameters, program.literals)


def _rewritten(value: Any) -> Any:
    if isinstance(value, Jaxpr):
        equations = [*map(_rewritten_equation, value.eqns)]
        same = all(new is old for new, old in zip(equations, value.eqns, strict=True))
        return value if same else value.replace(eqns=equations)
    if isinstance(value, ClosedJaxpr):
        jaxpr = _rewritten(value.jaxpr)
        return value if jaxpr is value.jaxpr else value.replace(jaxpr=jaxpr)
    if type(value) is tuple:
        parts = tuple(map(_rewritten, value))
        return value if all(new is old for new, old in zip(parts, value, strict=True)) else parts
    return value


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    name, params = equation.primitive.name, equation.params
    types: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    function = None
    if name == "dot_general":
        function = functools.partial(_product, params["dimension_numbers"], types[-1].dtype)
    elif name in _REDUCTIONS and types[0].size > _SHORT:
        function = functools.partial(_reduced, name, params["axes"])
    elif name == "exp" and types[0].dtype == np.float64:
        function = exponential.exp
    if function is not None:
        params = {"function": function, "result": types[-1]}
        return equation.replace(primitive=_substitute_p, params=params)
    changed = {key: new for key, old in params.items() if (new := _rewritten(old)) is not old}
    return equation.replace(params=params | changed) if changed else equation


_REDUCTIONS = {
    "reduce_sum": (lax.add, 0),
    "reduce_prod": (lax.mul, 1),
    "reduce_max": (lax.max, -np.inf),
    "reduce_min": (lax.min, np.inf),
    "reduce_and": (lax.bitwise_and, -1),
    "reduce_or": (lax.bitwise_or, 0),
}


def _product(numbers: Any, dtype: Any, left: Array, right: Array) -> Array:
    """`dot_general` as a sum of products."""
    summed, batch = numbers
    kept = [
        [axis for axis in range(side.ndim) if axis not in (*summed[k], *batch[k])]
        for k, side in enumerate((left, right))
    ]
    left, right = (
        side.astype(dtype).transpose([*batch[k], *kept[k], *summed[k]])
        for k, side in enumerate((left, right))
    )
    first, middle = len(batch[0]), len(batch[0]) + len(kept[0])
    last = middle + len(kept[1])
    terms = jnp.expand_dims(left, range(middle, last)) * jnp.expand_dims(
        right, range(first, middle)
    )
    return _reduced("reduce_sum", tuple(range(last, terms.ndim)), terms)


def _reduced(operation: str, axes: tuple, terms: Array) -> Array:
    combine, neutral = _REDUCTIONS[operation]
    if np.isinf(neutral) and terms.dtype.kind != "f":
        ends = (False, True) if terms.dtype == bool else _range(terms.dtype)
        neutral = ends[neutral > 0]
    start = np.array(neutral).astype(terms.dtype)
    if terms.size <= _SHORT:
        return lax.reduce(terms, start, combine, axes)
    # XLA leaves a reduction of two arrays as one loop, so long as both results are used.
    both = functools.partial(jax.tree.map, combine)
    return combine(*lax.reduce((terms, jnp.full_like(terms, start)), (start, start), both, axes))


def _range(dtype: Any) -> tuple[int, int]:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _substitute(*operands: Array, function: Callable, result: Any) -> Array:
    return function(*operands)


_substitute_p = Primitive("jaxdescent_substitute")
_substitute_p.def_abstract_eval(lambda *_, function, result: result)
mlir.register_lowering(_substitute_p, mlir.lower_fun(_substitute, multiple_results=False))
