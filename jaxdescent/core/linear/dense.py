"""Dense solves of H·step = −gradient: a fast one, and careful ones for when it is unsafe."""

from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

# Up to this size, elimination across the lanes of a batch beats a LAPACK call for each.
_SMALL = 10
_SHORT = 32
# Up to this shape, one loop that sums every product of two rows beats a matrix product.
_FEW_ROWS, _FEW_COLUMNS = 6, 512


class Solved(NamedTuple):
    step: Vector
    # qᵀH⁻¹q at q = metric²·step: how fast more damping would shorten the step.
    slope: Float[Array, ""]
    # A direction along which the model falls without limit, or zero. Exact Hessians only.
    escape: Vector | None = None


def nonzero(scale: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A scale that is safe to divide by."""
    return jnp.where(scale > 0, scale, 1)


def norm(vector: Vector) -> Float[Array, ""]:
    return jnp.sqrt(jnp.sum(vector * vector))


def identity(size: int, dtype: jnp.dtype | type) -> Array | np.ndarray:
    """A small one is a constant, which needs no kernel."""
    return (np if size <= _SHORT else jnp).eye(size, dtype=dtype)


def generic_vector(size: int, dtype: jnp.dtype) -> Vector:
    """A fixed vector that no structure of a problem is likely to be orthogonal to."""
    return jnp.asarray(np.random.default_rng(0).uniform(0.5, 1.5, size), dtype)


def totals(*vectors: Shaped[Array, " n"]) -> list[Array]:
    """The sum of each vector, or for a boolean one whether any entry is true.

    Short vectors share one pass: every pass is a kernel, and kernels set the time to compile.
    """
    if len(vectors[0]) > _SHORT:
        return [vector.any() if vector.dtype == bool else vector.sum() for vector in vectors]
    return _in_one_pass(vectors)


def _in_one_pass(vectors: tuple[Array, ...]) -> list[Array]:
    def combine(left: tuple, right: tuple) -> tuple:
        pairs = zip(left, right, strict=True)
        return tuple(a | b if a.dtype == bool else a + b for a, b in pairs)

    zeros = tuple(np.zeros((), vector.dtype) for vector in vectors)
    return list(lax.reduce(vectors, zeros, combine, (0,)))


def normal_equations(
    columns: Float[Array, "n m"], residual: Float[Array, " m"]
) -> tuple[Matrix, Vector, Float[Array, ""]]:
    """JᵀJ, Jᵀr and rᵀr, given Jᵀ."""
    n, m = columns.shape
    if n > _FEW_ROWS or m > _FEW_COLUMNS:
        return columns @ columns.T, columns @ residual, jnp.sum(residual * residual)
    rows, pairs = [*columns, residual], list(combinations_with_replacement(range(n + 1), 2))
    sums = dict(zip(pairs, _in_one_pass(tuple(rows[i] * rows[j] for i, j in pairs)), strict=True))
    matrix = jnp.stack([sums[min(i, j), max(i, j)] for i in range(n) for j in range(n)])
    return matrix.reshape(n, n), jnp.stack([sums[i, n] for i in range(n)]), sums[n, n]


def product(matrix: Matrix, vector: Vector) -> Vector:
    """matrix @ vector. Written out, a small one fuses with its neighbours in a batch."""
    return matrix @ vector if len(vector) > _SMALL else jnp.sum(matrix * vector[None], axis=1)


def solve_definite(
    matrix: Matrix, gradient: Vector, metric: Vector
) -> tuple[Solved, Bool[Array, ""]]:
    """The fast solve, and whether `matrix` was definite and conditioned well enough for it."""
    if len(gradient) <= _SMALL:
        swept = _swept(matrix)
        step = product(swept, gradient)
        pushed = metric**2 * step
        slopes = -pushed * product(swept, pushed)
        inflation = -diagonal(swept) * diagonal(matrix)
    else:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        step = -jsl.cho_solve((factor, True), gradient)
        slopes = jsl.solve_triangular(factor, metric**2 * step, lower=True) ** 2
        inflation = jnp.diagonal(matrix) / jnp.diagonal(factor) ** 2
    slope, unsafe = totals(slopes, ~(inflation < float(jnp.finfo(matrix.dtype).eps) ** -0.6))
    return Solved(step, slope), ~unsafe


def diagonal(matrix: Matrix) -> Vector:
    """`jnp.diagonal` as a strided slice, which fuses where its gather would not."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def _swept(matrix: Matrix) -> Matrix:
    """−matrix⁻¹ by the sweep operator; NaN unless the matrix is positive definite."""
    rows, columns = np.indices(matrix.shape, np.int32)

    def eliminate(k: Array, matrix: Matrix) -> Matrix:
        take = partial(lax.dynamic_slice_in_dim, slice_size=1, allow_negative_indices=False)
        row, column = take(matrix, k, axis=0), take(matrix, k, axis=1)
        pivot = take(row, k, axis=1)
        row = jnp.where(columns[:1] == k, -1, row) / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where(rows == k, row, jnp.where(columns == k, 0, matrix) - column * row)

    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate, matrix)


def singular_values(matrix: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Vector, Matrix]:
    """U, σ and Vᵀ of a tall matrix, with zero for any σ that rounding alone could have made."""
    m, n = matrix.shape
    u, sigma, vt = lax.linalg.svd(matrix, full_matrices=False)
    noise = (4 + m**0.5 + n**0.5) * jnp.finfo(matrix.dtype).eps * sigma[0]
    return u, jnp.where(sigma > noise, sigma, 0), vt


def reciprocal(values: Vector) -> Vector:
    """1 / values, with zero for zero."""
    return jnp.where(values != 0, 1 / jnp.where(values != 0, values, 1), 0)


def solve_least_squares(
    columns: Float[Array, "n m"],
    residual: Float[Array, " m"],
    squared_lengths: Vector,
    shift: Vector,
    metric: Vector,
    shortest: bool,
) -> Solved:
    """Solve (JᵀJ + diag shift)·step = −Jᵀr without squaring the condition number of J."""
    n = len(shift)
    scale = lax.rsqrt(nonzero(squared_lengths + shift))
    damping = jnp.where(identity(n, bool), jnp.sqrt(shift)[:, None], 0)
    u, sigma, vt = singular_values((scale[:, None] * jnp.hstack([columns, damping])).T)
    root = reciprocal(sigma)[:, None] * vt * scale[None]  # rootᵀ·root inverts the matrix
    step = -product(root.T, residual @ u[:-n])
    if shortest:
        step = without_null_part(step, (vt * scale[None]).T, sigma == 0)
    return Solved(step, jnp.sum(product(root, metric**2 * step) ** 2))


def solve_symmetric(
    matrix: Matrix, gradient: Vector, metric: Vector, cost: Float[Array, ""], shortest: bool
) -> Solved:
    """Solve by eigenvalues, for a matrix that may be singular or indefinite."""
    eps = jnp.finfo(matrix.dtype).eps
    lengths = equilibration(matrix)
    values, vectors = jnp.linalg.eigh(matrix / jnp.outer(lengths, lengths))
    directions = vectors / lengths[:, None]
    largest = jnp.abs(values).max()
    null = jnp.abs(values) <= (8 + 2 * len(values) ** 0.5) * eps * largest
    negative = values < -jnp.sqrt(eps) * largest
    # An eigenvalue just below zero is rounding, or a gauge direction near the solution.
    inverse = reciprocal(jnp.where(null, 0, jnp.where(negative, values, jnp.abs(values))))
    slopes = gradient @ directions
    step = -directions @ (slopes * inverse)
    if shortest:
        step = without_null_part(step, directions, null)
    flat = jnp.where(null, slopes, 0)
    tilted = norm(flat) > eps**0.5 * norm(slopes) + eps**0.75 * jnp.sqrt(jnp.abs(cost))
    # A parameter without any curvature has no scale to judge by, so any slope in it counts.
    tilted |= (~matrix.any(axis=1) & (gradient != 0)).any()
    escape = jnp.where(negative[0], directions[:, 0], jnp.where(tilted, -directions @ flat, 0))
    return Solved(step, jnp.sum(((metric**2 * step) @ directions) ** 2 * inverse), escape)


def equilibration(matrix: Matrix) -> Vector:
    """Lengths that give `matrix` a unit diagonal, as far as its other entries allow."""
    lengths = nonzero(jnp.sqrt(jnp.abs(jnp.diagonal(matrix))))
    return lengths * nonzero(jnp.sqrt(jnp.abs(matrix / jnp.outer(lengths, lengths)).max(axis=1)))


def without_null_part(
    steps: Float[Array, "n *columns"], directions: Matrix, null: Bool[Array, " n"]
) -> Float[Array, "n *columns"]:
    """The shortest steps that differ from these only along the `null` columns of `directions`."""
    order = jnp.argsort(~null)
    basis = jnp.where(null[order][None], jnp.linalg.qr(directions[:, order])[0], 0)
    return steps - basis @ (basis.T @ steps)
