"""The one door for data: whatever the user holds becomes a plain array, or is refused."""

from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxdescent.runtime.narrowing import check_narrowing

_NATIVE = (jax.Array, jax.core.Tracer)
_TYPED = (*_NATIVE, np.ndarray, np.generic, jax.ShapeDtypeStruct, jax.core.ShapedArray)


def is_traced(tree: PyTree) -> bool:
    """Whether values are unknown, so that only shapes and types can be checked."""
    if type(tree) is np.ndarray:  # the usual case, on paths where microseconds count
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*trees: PyTree) -> Any:
    """NumPy for known values, where each JAX operation would be compiled on its own."""
    return jnp if is_traced(trees) else np


def is_array_like(value: Any) -> bool:
    """Whether NumPy knows how to read `value`: an array, a Series, a tensor, an HDF5 data set."""
    return isinstance(value, _NATIVE) or (
        hasattr(type(value), "__array__") and not isinstance(value, str | bytes)
    )


def as_array(name: str, value: Any, *, missing: bool = False, narrowed: bool = True) -> Any:
    """`value` as a JAX array if it is one, and otherwise as a plain NumPy array of numbers.

    Args:
        name: Of the argument, for errors.
        missing: NaN means missing here, so masked entries become NaN. Otherwise they are refused.
        narrowed: The array goes to JAX as it is, so refuse it if 32 bits would ruin it.
    """
    if isinstance(value, _NATIVE):
        return value
    if type(value) is not np.ndarray:
        if isinstance(value, list | tuple) and is_traced(value):
            return jnp.asarray(value)
        value = _unmasked(name, _read(name, value), missing)
    if value.dtype.kind in "OSUT":
        value = _from_objects(name, value)
    if value.dtype.kind in "Mm":
        raise _time_error(name)
    if value.dtype.names:
        raise TypeError(f"{name} is a structured array; pass its fields, {value.dtype.names}")
    if not value.dtype.isnative:
        value = value.astype(value.dtype.newbyteorder("="))
    if value.dtype.char in "gG":  # long doubles
        value = value.astype(float if value.dtype.kind == "f" else complex)
    if narrowed:
        check_narrowing(name, value)
    return value


def _read(name: str, value: Any) -> np.ndarray:
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray()")
    try:
        if isinstance(value, list | tuple) and value and is_array_like(value[0]):
            value = [_read(name, part) for part in value]
            if any(map(np.ma.isMaskedArray, value)):
                return np.ma.stack(value)
        array = value if np.ma.isMaskedArray(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be an array, with rows of one length") from error
    if array.dtype == object and (is_missing := getattr(value, "isna", None)):  # pandas' nullables
        return np.where(np.asarray(is_missing()), np.nan, array)
    return array


def _unmasked(name: str, array: np.ndarray, missing: bool) -> np.ndarray:
    values = np.asarray(np.ma.getdata(array))
    if not np.ma.is_masked(array):
        return values
    if not missing:
        raise ValueError(
            f"{name} has masked entries, which JAX cannot skip. Drop them with .compressed(), "
            "or pass .filled(0) and the mask, and multiply the residual by ~mask"
        )
    width = np.result_type(values.dtype, np.float32)
    return np.where(np.ma.getmaskarray(array), width.type(np.nan), values)


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    first = array.flat[0] if array.size else 0
    if hasattr(first, "isoformat") or hasattr(first, "total_seconds"):
        raise _time_error(name)
    problem = TypeError(f"{name} must hold numbers, not {type(first).__name__}")
    if array.dtype != object or isinstance(first, str | bytes) or not array.ndim:
        raise problem
    try:
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise problem from error


def _time_error(name: str) -> TypeError:
    return TypeError(
        f"{name} holds dates or durations. Convert them to numbers in a unit of your choice, "
        f"such as ({name} - {name}[0]) / np.timedelta64(1, 's')"
    )


def as_data(name: str, tree: PyTree, *, tables: bool = False) -> PyTree:
    """A pytree with each NumPy array checked; with `tables`, each other array-like too."""

    def convert(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.datetime64) or (tables and is_array_like(leaf)):
            return as_array(name + jax.tree_util.keystr(path), leaf)
        return leaf

    return jax.tree_util.tree_map_with_path(convert, tree)


def as_parameters(name: str, tree: PyTree) -> PyTree:
    """Check that a pytree holds real numbers, and make its Python integers traceable."""

    def convert(path: Any, leaf: Any) -> Any:
        where = name + jax.tree_util.keystr(path)
        if isinstance(leaf, int):
            return float(leaf)
        if is_array_like(leaf):
            # Parameters are separate quantities, whose differences mean nothing.
            leaf = as_array(where, leaf, narrowed=False)
            if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu" and leaf.itemsize == 8:
                leaf = leaf if np.abs(leaf).max(initial=0) < 2**31 else leaf.astype(float)
        elif not isinstance(leaf, float | complex):
            raise TypeError(
                f"{where} must be a number or an array, not {type(leaf).__name__}; "
                "pass anything else through args"
            )
        dtype = jnp.result_type(leaf)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(f"{where} is complex; pass its real and imaginary parts as two leaves")
        if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4:
            raise TypeError(f"{where} is {dtype}, too coarse to solve in; use float32 or float64")
        return leaf

    tree = jax.tree_util.tree_map_with_path(convert, tree)
    if not sum(np.size(leaf) for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"{name} holds no parameters")
    return tree


def float_width(*trees: PyTree) -> np.dtype:
    """The float type of the first of `trees` that has one; Python's own numbers have none."""
    for tree in trees:
        dtypes = [
            jnp.finfo(jnp.result_type(leaf)).dtype
            for leaf in jax.tree.leaves(tree)
            if isinstance(leaf, _TYPED)
            and jnp.issubdtype(leaf.dtype, jnp.inexact)
            and not getattr(leaf, "weak_type", False)
        ]
        if dtypes:
            return max(np.dtype("float32"), *dtypes, key=lambda dtype: dtype.itemsize)
    return jnp.result_type(float)
