"""The NumPy arrays that a function closes over, as they are now.

JAX keeps the narrowed copy of a NumPy array for as long as any traced program uses it, and
hands that copy to later traces: after the array has changed, or after x64 was turned on.
"""

import functools
import itertools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_DEPTH, _MOST_ITEMS, _MOST_OBJECTS = 8, 64, 2000
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "optax", "diffrax", "builtins")


def reachable(*roots: Any) -> Iterator[Any]:
    """What can be reached through closures, globals, attributes and containers."""
    seen: set[int] = set()
    level = list(roots)
    for _ in range(_DEPTH):
        fresh = [one for one in level if id(one) not in seen and not seen.add(id(one))]
        yield from fresh
        level = list(itertools.islice(itertools.chain(*map(_parts, fresh)), _MOST_OBJECTS))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, tuple | list | dict):
        parts = value.values() if isinstance(value, dict) else value
        return list(itertools.islice(parts, _MOST_ITEMS))
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        if _is_library(value.__globals__.get("__name__", "")):
            return [getattr(value, "__wrapped__", None)]
        return [*_cells(value), *_globals(value, value.__code__), value.__defaults__]
    if isinstance(value, type | types.ModuleType | np.ndarray | jax.Array):
        return []
    attributes = getattr(value, "__dict__", {})
    if _is_library(type(value).__module__):
        return [attributes.get("__wrapped__"), attributes.get("fun")]
    return [attributes, getattr(type(value), "__call__", None)]  # noqa: B004


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _cells(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not yet assigned
            continue


def _globals(function: types.FunctionType, code: types.CodeType) -> Iterator[Any]:
    for value in map(function.__globals__.get, code.co_names):
        yield value
        if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
            yield from map(vars(value).get, code.co_names)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _globals(function, inner)


def origins(constants: list[Any], *roots: Any) -> dict[int, np.ndarray]:
    """The 64-bit arrays of which `constants` are narrowed copies, by their places in that list."""
    narrow = {
        id(one): place
        for place, one in enumerate(constants)
        if isinstance(one, np.ndarray) and one.dtype.char in "fiIF"
    }
    shapes = {constants[place].shape for place in narrow.values()}
    found = {}
    for array in reachable(*roots) if narrow else ():
        plain = type(array) in (np.ndarray, np.memmap) and array.dtype.isnative
        if plain and array.shape in shapes and array.dtype.char in "dlLqQD":
            for copy in jax.make_jaxpr(lambda array=array: array)().consts:
                if id(copy) in narrow:
                    found[narrow[id(copy)]] = array
    return found
