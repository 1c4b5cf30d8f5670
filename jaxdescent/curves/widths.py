"""Fitting float64 data in float64 while x64 is off, and leaving no trace of it.

JAX keeps one converted copy of a NumPy array for as long as any traced program holds it, and
hands that copy to later traces whatever their width. `snapshot` deals with the arrays that a
model closes over directly. Those of a jitted function that it calls are nested in the program.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import PyTree

from jaxdescent.runtime.closures import origins, reachable
from jaxdescent.runtime.inputs import is_traced
from jaxdescent.runtime.programs import Program
from jaxdescent.runtime.snapshots import snapshot
from jaxdescent.runtime.tracing import Closed


def is_staged(*trees: PyTree) -> bool:
    """Whether results will be tracers: inside `jit` they are, even for known inputs."""
    return is_traced(trees) or is_traced(jax.lax.stop_gradient(jnp.asarray(False)) | False)


def width_of(x: list[Any], y: Any, traced: bool) -> np.dtype:
    """Float32 if the data are that narrow, or if a traced call allows no more."""

    def is_wide(array: Any) -> bool:
        if array.dtype.kind in "iu":
            return not is_traced(array) and bool(np.abs(array).max(initial=0) > 2**24)
        inexact = jnp.issubdtype(array.dtype, jnp.inexact)
        return inexact and bool(array.ndim) and jnp.finfo(array.dtype).bits > 32

    wide = not jnp.issubdtype(y.dtype, jnp.inexact) or any(map(is_wide, (y, *x)))
    dtype = np.dtype(np.float64 if wide else np.float32)
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype)) if traced else dtype


def at_width(dtype: np.dtype) -> contextlib.AbstractContextManager:
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


def snapshot_at(dtype: np.dtype, function: Callable, examples: tuple, model: Callable) -> Closed:
    """A snapshot of `function`, which calls the user's `model`, at the width `dtype`."""
    widened = jax.dtypes.canonicalize_dtype(dtype) != dtype
    with at_width(dtype):
        closed = snapshot("model", function, examples, model)
        nested = _nested_constants(closed)
        if nested and dtype == np.float64 and origins(nested, model):
            del closed, nested
            jax.clear_caches()  # the only way to make JAX forget its narrowed copies
            closed = snapshot("model", function, examples, model)
            nested = _nested_constants(closed)
        if not (widened and nested):
            return closed
        program = Program(_detached(closed.program.jaxpr), closed.program.parameters)
    for part in reachable(model):
        if isinstance(part, jax.stages.Wrapped) and hasattr(part, "clear_cache"):
            part.clear_cache()  # type: ignore[attr-defined]
    return Closed(closed.constants, program, closed.structure)


def _nested_constants(closed: Closed) -> list[np.ndarray]:
    return [
        constant
        for equation in closed.program.equations()
        for value in equation.params.values()
        for inner in (value if isinstance(value, tuple) else (value,))
        for constant in getattr(inner, "consts", ())
        if isinstance(constant, np.ndarray)
    ]


def _detached(value: Any) -> Any:
    """A jaxpr, or one of its parameters, with copies of the NumPy constants in it."""
    if type(value) is tuple:
        return tuple(map(_detached, value))
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    jaxpr = value if isinstance(value, Jaxpr) else value.jaxpr
    equations = [
        one.replace(params={key: _detached(part) for key, part in one.params.items()})
        for one in jaxpr.eqns
    ]
    copy: Any = jaxpr.replace(eqns=equations)
    constants = getattr(value, "consts", ())
    constants = [np.array(one) if isinstance(one, np.ndarray) else one for one in constants]
    if hasattr(copy, "with_consts"):  # in JAX 0.12 a jaxpr holds its constants
        return copy.with_consts(constants)
    return ClosedJaxpr(copy, constants) if isinstance(value, ClosedJaxpr) else copy
