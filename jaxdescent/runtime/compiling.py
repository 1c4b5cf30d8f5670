"""Compiling entry points: once for each program, and never for stale data."""

import dataclasses
import enum
import functools
import threading
import types
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxdescent.runtime.inputs import as_array
from jaxdescent.runtime.snapshots import DATA, snapshot
from jaxdescent.runtime.tracing import Closed

P = ParamSpec("P")
T = TypeVar("T")

# Compiled code holds memory maps, of which a process may have only so many.
MOST_PROGRAMS = 96
_PROGRAMS: OrderedDict[Hashable, Any] = OrderedDict()
_LOCK = threading.Lock()

_VALUES = (type(None), int, float, str, bytes, range, enum.Enum, np.dtype, type)
_SHARDINGS = (jax.sharding.Mesh, jax.sharding.Sharding)
# What these packages' functions compute depends only on their code and their closures.
_FIXED_PACKAGES = ("jax", "optax", "jaxdescent")


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit` for any arguments: arrays and floats are traced, and the rest is static.

    A user's function or object may have changed since the last call, so a call that holds one
    is traced again. Entry points avoid that by passing a `snapshot` of it. Matrix products run
    at full precision, which accelerators do not give by default.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        data = [_checked(leaf) if isinstance(leaf, DATA) else None for leaf in leaves]
        static = [None if isinstance(leaf, DATA) else leaf for leaf in leaves]
        call = functools.partial(_call, function, structure, static)
        try:
            key = function, structure, _value_of(static), *map(_type_of, data)
        except _Mutable:
            name = function.__name__.lstrip("_")
            return _evaluate(snapshot(name, lambda data: call(data), (), data))
        result = _jitted(key, call, function.__name__)(data)
        # JAX reads a NumPy array in place, so the user must not get it back before the work ends.
        if any(type(leaf) is np.ndarray for leaf in data):
            jax.block_until_ready(result)
        return result

    return wrapper


def _checked(leaf: Any) -> Any:
    """JAX's fast path would misread a masked or big-endian array that an entry point let by."""
    return as_array("an argument", leaf, narrowed=False) if isinstance(leaf, np.ndarray) else leaf


def _type_of(leaf: Any) -> Hashable:
    return getattr(leaf, "shape", None)


def _jitted(key: Hashable, call: Callable, name: str) -> Callable:
    with _LOCK:
        jitted = _PROGRAMS.get(key)
        if jitted is None:
            call.__name__ = name
            jitted = _PROGRAMS[key] = jax.jit(call)
            if len(_PROGRAMS) > MOST_PROGRAMS:
                _PROGRAMS.popitem(last=False)[1].clear_cache()
        else:
            _PROGRAMS.move_to_end(key)
        return jitted


def _call(function: Callable[..., T], structure: Any, static: list, data: list) -> T:
    def run(data: list) -> T:
        pairs = zip(data, static, strict=True)
        args, kwargs = jax.tree.unflatten(structure, [b if a is None else a for a, b in pairs])
        return function(*args, **kwargs)

    with jax.default_matmul_precision("highest"):
        return _with_automatic_sharding(run, data)


def _with_automatic_sharding(function: Callable[[list], T], data: list) -> T:
    """Let the compiler place what happens inside, even if the caller shards explicitly."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in data if leaf is not None]
    for mesh in meshes:
        if mesh.explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                whole = jax.sharding.PartitionSpec()
                placed: Any = jax.sharding.auto_axes(function, out_sharding=whole)
                return placed(data)
    return function(data)


class _Mutable(Exception):
    """Raised for what could compute something else tomorrow."""


def _value_of(value: Any, depth: int = 0) -> Hashable:
    if value is None:
        return None
    if isinstance(value, _VALUES + _SHARDINGS):
        return type(value), value
    if depth < 16:
        if isinstance(value, tuple | list):
            return tuple(_value_of(part, depth + 1) for part in value)
        if isinstance(value, types.FunctionType):
            if _is_fixed(value.__globals__.get("__name__", "")):
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
                return value.__code__, _value_of([cells, value.__defaults__], depth + 1)
        elif _is_fixed(type(value).__module__) and _is_frozen(value):
            return value
    raise _Mutable


def _is_frozen(value: Any) -> bool:
    """Whether it is a dataclass that is no pytree, and is compared by value."""
    return dataclasses.is_dataclass(value) and type(value).__hash__ not in (None, object.__hash__)


def _is_fixed(module: str) -> bool:
    return module.partition(".")[0] in _FIXED_PACKAGES


@compiled
def _evaluate(closed: Closed) -> Any:
    return closed()
