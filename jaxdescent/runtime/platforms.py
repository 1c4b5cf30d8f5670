"""Code that differs by platform, traced only for the platform that it is compiled for.

`lax.platform_dependent` traces every branch, which for a solver loop doubles the time to trace.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.core
from jax.extend.core import Effects, Primitive
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

_primitive = Primitive("jaxdescent_by_platform")
_primitive.multiple_results = True


def by_platform(
    function: Callable[[list[Array], bool], PyTree],
    operands: list[Array],
    shapes: PyTree,
    effects: Effects,
) -> PyTree:
    """`function(operands, on_cpu)`, which must close over no array and return these `shapes`.

    It has no rule for `vmap` or for derivatives, so it belongs inside custom ones.
    """
    leaves, structure = jax.tree.flatten(shapes)
    types = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves)
    outputs = _primitive.bind(*operands, function=function, types=types, does=frozenset(effects))
    return jax.tree.unflatten(structure, outputs)


def _call(*operands: Array, function: Callable, on_cpu: bool, **_: Any) -> list[Array]:
    return jax.tree.leaves(function([jax.numpy.asarray(a) for a in operands], on_cpu))


_primitive.def_effectful_abstract_eval(lambda *_, function, types, does: (types, does))
_primitive.def_impl(
    lambda *operands, **rest: _call(*operands, on_cpu=jax.default_backend() == "cpu", **rest)
)
mlir.register_lowering(_primitive, mlir.lower_fun(partial(_call, on_cpu=False)))
mlir.register_lowering(_primitive, mlir.lower_fun(partial(_call, on_cpu=True)), platform="cpu")
