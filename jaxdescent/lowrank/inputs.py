"""From what a user hands over to `Observations`, or to an error that names the cause.

Values that are being traced cannot be checked. Their faults become NaN, and so a status.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdescent.lowrank.observations import Dense, Observations, Sparse, coarse
from jaxdescent.runtime.checks import check_count
from jaxdescent.runtime.inputs import array_module, float_width, is_traced

# A dense matrix with more entries than this, and fewer observed than this share, is made sparse.
_LARGE, _THIN = 2**20, 0.125


def read_matrix(
    matrix: Any, mask: Any, weights: Any, shape: tuple[int, int] | None, dtype: np.dtype
) -> Observations:
    if hasattr(matrix, "tocoo"):
        stored = matrix.tocoo()
        matrix, shape = (stored.row, stored.col, stored.data), shape or stored.shape
    if isinstance(matrix, tuple):
        return _read_sparse(matrix, mask, weights, shape, dtype)
    values = as_real("matrix", matrix)
    if values.ndim != 2 or not values.size:
        raise ValueError(
            f"matrix must have two axes, neither empty, but has shape {values.shape}; "
            "use jax.vmap for a stack of matrices"
        )
    if shape is not None and tuple(shape) != values.shape:
        raise ValueError(f"shape is {shape}, but matrix has shape {values.shape}; leave shape out")
    values, weights = _masked(values, mask, weights, dtype)
    return Dense(values.T, weights.T, (values.shape[0], values.shape[1]))


def thinned(observations: Observations) -> Observations:
    """Sparse, if this is a large dense matrix that is known to be mostly missing."""
    weights = observations.weights
    if not isinstance(observations, Dense) or weights.size <= _LARGE or is_traced(observations):
        return observations
    count = int(np.count_nonzero(weights))
    if count > _THIN * weights.size:
        return observations
    columns, rows = np.nonzero(weights)

    def padded(array: Any, padding: int = 0) -> Any:
        return np.pad(array, (0, coarse(count) - count), constant_values=padding)

    beyond = max(observations.shape)
    values, weights = (padded(a[columns, rows]) for a in (observations.values, weights))
    rows, columns = (padded(a.astype(np.int32), beyond) for a in (rows, columns))
    return Sparse(values, weights, observations.shape, rows, columns)


def as_real(name: str, given: Any) -> Array:
    if isinstance(given, np.ma.MaskedArray):
        given = np.where(np.ma.getmaskarray(given), np.nan, given.data)
    array = array_module(given).asarray(given)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array


def width_of(matrix: Any) -> np.dtype:
    """The float type of the results. Only the values of a sparse matrix have a say."""
    values: Any = matrix[-1] if isinstance(matrix, tuple) and matrix else matrix
    dtype = getattr(values, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
        return float_width()
    return np.promote_types(jax.dtypes.canonicalize_dtype(dtype), np.float32)


def _read_sparse(
    triple: tuple, mask: Any, weights: Any, shape: tuple[int, int] | None, dtype: np.dtype
) -> Sparse:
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

    values, weights = _masked(values, mask, weights, dtype)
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


def _masked(values: Array, mask: Any, weights: Any, dtype: np.dtype) -> tuple[Array, Array]:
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
    too_large = xp.abs(values) > (np.finfo(dtype).max if xp is np else np.inf)
    _refuse("matrix", values, too_large, f"be finite in {dtype} (mark a missing entry with NaN)")
    weights = seen if weights is None else xp.where(weights >= 0, weights, np.nan)
    return values.astype(dtype), weights.astype(dtype)


def _like(name: str, given: Any, values: Array) -> Array:
    array = as_real(name, given)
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
