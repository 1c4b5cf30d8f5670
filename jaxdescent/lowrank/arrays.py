"""Operations that run in NumPy on known values, so that a plain call compiles only its solver."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from jaxdescent.runtime.compiling import compiled

P = ParamSpec("P")
T = TypeVar("T")

_SHORT = 16


def module_of(*trees: PyTree) -> Any:
    """NumPy, unless some array is traced or lies on devices."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def on_host_or_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """For a function written with `module_of`: called as it is on NumPy arrays, else compiled."""
    program = compiled(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if module_of(args, kwargs) is jnp:
            return program(*args, **kwargs)
        with np.errstate(all="ignore"):  # As in JAX, an overflow shows in the status.
            return function(*args, **kwargs)

    return wrapper


def take(table: Array, indices: Int[Array, "*shape"]) -> Array:
    if module_of(table, indices) is np:
        return table[indices]
    return jnp.asarray(table).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def segment_sum(terms: Array, indices: Int[Array, " count"], length: int, mode: str) -> Array:
    """Sums along the first axis. With `mode="drop"`, indices from `length` up are left out."""
    if module_of(terms, indices) is jnp:
        return jnp.zeros((length, *terms.shape[1:]), terms.dtype).at[indices].add(terms, mode=mode)
    sums: Any = np.zeros((length + 1, *terms.shape[1:]), terms.dtype)
    np.add.at(sums, np.minimum(indices, length), terms)
    return sums[:length]


def short_sum(terms: Array, axis: int) -> Array:
    """A sum, written out if it is short: it then fuses with its terms, and stays on one thread."""
    length = terms.shape[axis]
    if length > _SHORT or isinstance(terms, np.ndarray):
        return terms.sum(axis=axis)
    parts = [lax.index_in_dim(terms, index, axis, keepdims=False) for index in range(length)]
    return sum(parts[1:], parts[0])
