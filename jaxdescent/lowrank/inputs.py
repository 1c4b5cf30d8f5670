"""From what a user hands over to `Observations`, or to an error that names the cause.

Values that are being traced cannot be checked. Their faults become NaN, and so a status.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdescent.lowrank.observations import Dense, Observations, Sparse, bucketed
from jaxdescent.runtime.checks import check_count
from jaxdescent.runtime.inputs import array_module, as_array, float_width, is_traced
from jaxdescent.runtime.narrowing import check_narrowing, x64_is_on

# A dense matrix with more entries than this, and fewer observed than this share, is made sparse.
_LARGE, _THIN = 2**20, 0.125


class Matrix(NamedTuple):
    """Checked entries, which no cast has touched yet."""

    observations: Observations
    width: np.dtype  # the float type that results should have


def read_matrix(matrix: Any, mask: Any, weights: Any, shape: tuple[int, int] | None) -> Matrix:
    """Call it under the user's own x64 setting, which decides what would be lost in results."""
    if hasattr(type(matrix), "tocoo"):
        stored = matrix.tocoo()
        matrix, shape = (stored.row, stored.col, stored.data), shape or stored.shape
    if isinstance(matrix, tuple):
        return Matrix(_read_sparse(matrix, mask, weights, shape), _width(matrix[2]))
    _check_labels(matrix, mask=mask, weights=weights)
    values = as_real("matrix", matrix)
    if values.ndim != 2 or not values.size:
        raise ValueError(
            f"matrix must have two axes, neither empty, but has shape {values.shape}; "
            "use jax.vmap for a stack of matrices"
        )
    if shape is not None and tuple(shape) != values.shape:
        raise ValueError(f"shape is {shape}, but matrix has shape {values.shape}; leave shape out")
    values, weights = _masked(values, mask, weights)
    return Matrix(Dense(values.T, weights.T, (values.shape[0], values.shape[1])), _width(matrix))


def in_floats(observations: Observations, dtype: np.dtype) -> Observations:
    """`observations` in the type to compute in, unless values or weights are beyond its range."""
    for name, array in (("matrix", observations.values), ("weights", observations.weights)):
        if not is_traced(array) and array.dtype.itemsize > dtype.itemsize:
            largest, limits = float(np.abs(array).max()), np.finfo(dtype)
            if largest > float(limits.max) or 0 < largest < float(limits.tiny):
                raise ValueError(
                    f"{name} holds {largest:.6g}, outside the range of {dtype}; scale it, or "
                    "compute in float64"
                )
    return observations.astype(dtype)


def sparse_if_thin(observations: Observations) -> Observations:
    """Sparse, if this is a large dense matrix that is known to be mostly missing."""
    weights = observations.weights
    if not isinstance(observations, Dense) or weights.size <= _LARGE or is_traced(observations):
        return observations
    count = int(np.count_nonzero(weights))
    if count > _THIN * weights.size:
        return observations
    columns, rows = np.nonzero(weights)

    def padded(array: Any, padding: int = 0) -> Any:
        return np.pad(array, (0, bucketed(count) - count), constant_values=padding)

    beyond = max(observations.shape)
    values, weights = (padded(a[columns, rows]) for a in (observations.values, weights))
    rows, columns = (padded(a.astype(np.int32), beyond) for a in (rows, columns))
    return Sparse(values, weights, observations.shape, rows, columns)


def as_real(name: str, given: Any) -> Array:
    """A NumPy array unless it is traced, with NaN for what is masked."""
    array = as_array(name, given, missing=True, narrowed=False)
    array = array_module(array).asarray(array)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array


def _width(values: Any) -> np.dtype:
    """The float type of an array, or the widest of a table's. Integers have no say."""
    given = values.dtypes if hasattr(type(values), "columns") else [getattr(values, "dtype", None)]
    types: list[Any] = [getattr(one, "numpy_dtype", one) for one in given]
    if not all(isinstance(one, np.dtype) and jnp.issubdtype(one, jnp.floating) for one in types):
        return float_width()
    return float_width() if max(one.itemsize for one in types) > 4 else np.dtype("float32")


def _check_labels(matrix: Any, **tables: Any) -> None:
    """Tables are matched by position, which their labels must not contradict."""
    for (name, table), axis in itertools.product(tables.items(), ("index", "columns")):
        if hasattr(type(table), "reindex_like") and hasattr(type(matrix), "reindex_like"):
            own, expected = list(getattr(table, axis, ())), list(getattr(matrix, axis, ()))
            if own != expected and set(own) == set(expected):
                raise ValueError(
                    f"{name} has the matrix's {axis} in another order; "
                    f"pass {name}.reindex_like(matrix)"
                )


def _read_sparse(triple: tuple, mask: Any, weights: Any, shape: tuple[int, int] | None) -> Sparse:
    parts = [as_real("matrix", part) for part in triple]
    shapes = [part.shape for part in parts]
    if len(parts) != 3 or len(set(shapes)) != 1 or parts[0].ndim != 1 or not parts[0].size:
        raise ValueError(
            "matrix, as a tuple, must be (rows, columns, values): three vectors of one length, "
            f"not empty; the shapes are {shapes}. Pass a dense matrix as an array"
        )
    rows, columns, values = parts
    if not all(jnp.issubdtype(part.dtype, jnp.integer) for part in (rows, columns)):
        raise TypeError(
            "in matrix = (rows, columns, values), rows and columns must be integers, "
            f"not {rows.dtype} and {columns.dtype}"
        )
    known = not is_traced((rows, columns))
    if shape is None:
        if not known:
            raise TypeError("under jit or vmap, a sparse matrix needs shape=(rows, columns)")
        shape = (max(int(rows.max()), 0) + 1, max(int(columns.max()), 0) + 1)
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be a pair (rows, columns), not {shape!r}")
    for length in shape:
        check_count("each entry of shape", length, 1)
    m, n = map(int, shape)

    values, weights = _masked(values, mask, weights)
    outside = (rows < 0) | (rows >= m) | (columns < 0) | (columns >= n)
    if known:
        _check_places(np.asarray(rows), np.asarray(columns), np.asarray(outside), weights, (m, n))
    else:
        weights = jnp.where(outside, jnp.nan, weights)
        rows, columns = jnp.clip(rows, 0, m - 1), jnp.clip(columns, 0, n - 1)
    return Sparse(values, weights, (m, n), rows.astype(np.int32), columns.astype(np.int32))


def _check_places(
    rows: np.ndarray, columns: np.ndarray, outside: np.ndarray, weights: Any, shape: tuple[int, int]
) -> None:
    for k in np.flatnonzero(outside)[:1]:
        raise ValueError(
            f"matrix has an entry at ({rows[k]}, {columns[k]}), outside its shape {shape}; "
            "indices start at 0"
        )
    if is_traced(weights):
        return
    places = np.sort(np.ravel_multi_index((rows, columns), shape)[weights != 0])
    for place in places[1:][np.diff(places) == 0][:1]:
        raise ValueError(
            f"matrix gives entry {divmod(int(place), shape[1])} more than once; "
            "average the repeats, and pass their number as weights"
        )


def _masked(values: Array, mask: Any, weights: Any) -> tuple[Array, Array]:
    """Values and weights, both zero wherever an entry is missing."""
    xp = array_module(values, mask, weights)
    seen = ~xp.isnan(values)
    if mask is not None:
        mask = _like("mask", mask, values)
        _refuse("mask", mask, (mask != 0) & (mask != 1), "hold only 0 and 1 (see weights)")
        seen &= mask != 0
    if weights is not None:
        weights = xp.where(seen, _like("weights", weights, values), 0)
        _refuse("weights", weights, ~(weights >= 0) | xp.isinf(weights), "be finite and ≥ 0")
        seen &= weights != 0
    values = xp.where(seen, values, 0)
    _refuse("matrix", values, xp.isinf(values), "be finite (mark a missing entry with NaN)")
    if not (x64_is_on() or is_traced((values, seen))):
        # Even where the solve is in float64, factors in float32 must be able to hold the result.
        check_narrowing("matrix", np.where(seen, values.astype(float), np.nan))
    return values, seen if weights is None else xp.where(weights >= 0, weights, np.nan)


def _like(name: str, given: Any, values: Array) -> Array:
    """A mask or weights, in which a masked entry or pandas' NA means missing."""
    array: Any = as_real(name, given)
    if np.ma.isMaskedArray(given):
        array = np.where(np.ma.getmaskarray(given), 0, array)
    elif hasattr(type(given), "isna"):
        array = np.where(np.isnan(array), 0, array)
    if array.shape != values.shape:
        raise ValueError(
            f"{name} must have the shape of the matrix's values, {values.shape}, not {array.shape}"
        )
    return array


def _refuse(name: str, array: Array, faulty: Array | np.ndarray, rule: str) -> None:
    if not is_traced(faulty) and faulty.any():
        place = tuple(np.argwhere(faulty)[0].tolist())
        raise ValueError(f"{name} must {rule}, but holds {array[place]} at {place}")


def read_factor(name: str, given: Any, shape: tuple[int, int], dtype: np.dtype) -> Array:
    factor = as_real(name, given)
    if factor.shape != shape:
        raise ValueError(
            f"{name} must be a left factor, of shape (rows, rank) = {shape}, not {factor.shape}"
        )
    if not is_traced(factor):
        _refuse(name, factor, ~np.isfinite(factor), "be finite")
    return factor.astype(dtype)
