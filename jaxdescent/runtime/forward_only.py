"""A mark on a tangent that explains itself if reverse mode reaches it."""

from typing import Any, NoReturn

from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def forward_only(tangent: Array, message: str) -> Array:
    """`tangent`; transposing it raises a `TypeError` with this message."""
    return _mark_p.bind(tangent, message=message)


def _refuse(*_: Any, message: str) -> NoReturn:
    raise TypeError(message)


_mark_p = Primitive("jaxdescent_forward_only")
_mark_p.def_impl(lambda tangent, message: tangent)
_mark_p.def_abstract_eval(lambda tangent, message: tangent)
ad.deflinear2(_mark_p, _refuse)
batching.primitive_batchers[_mark_p] = lambda a, dims, **rest: (_mark_p.bind(*a, **rest), dims[0])
mlir.register_lowering(_mark_p, lambda _, tangent, message: [tangent])
