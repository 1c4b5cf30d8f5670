"""Programs compiled for one small job at a time, where the delay of each call is what counts."""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import numpy as np

from jaxdescent.runtime.kernels import as_kernel

Layout = tuple[tuple[tuple[int, ...], np.dtype], ...]

# One object's steps take microseconds each, which is less than it takes to wake a second thread.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


def layout_of(arrays: Iterable[Any]) -> Layout:
    return tuple((array.shape, array.dtype) for array in arrays)


@functools.lru_cache(maxsize=128)
def program(function: Callable, static: Hashable, layout: Layout, whole: bool = False) -> Callable:
    """`function(static, *arrays)`, compiled for arrays of these shapes and types.

    If `whole`, it has only operations that suit one kernel, and returns a named tuple of arrays.
    """
    arguments = [jax.ShapeDtypeStruct(*entry) for entry in layout]
    plain = jax.jit(functools.partial(function, static))
    if jax.default_backend() != "cpu":
        return plain.lower(*arguments).compile()

    def in_one_kernel(*arrays: Any) -> Any:
        outputs = as_kernel(lambda *arrays: list(plain(*arrays)), *arrays)
        return plain(*arrays) if outputs is None else type(plain.eval_shape(*arrays))(*outputs)

    lowered = (jax.jit(in_one_kernel) if whole else plain).lower(*arguments)
    try:
        return lowered.compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return lowered.compile(_known_options())


@functools.cache
def _known_options() -> dict[str, Any]:
    """Those of the options that this version of XLA accepts. They change only the speed."""
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known
