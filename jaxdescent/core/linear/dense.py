"""Dense solves of H·step = −gradient: a fast one, and careful ones for when it is unsafe."""

import functools
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from jaxdescent.core.linear import jacobi
from jaxdescent.runtime.trees import in_one_pass

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

# Up to this size plain loops beat a call to LAPACK, for the careful solves if the rows are short.
_SMALL, _SHORT_ROWS = 10, 2048
_SHORT = 32
# Up to this shape, one loop that sums every product of two rows beats a matrix product.
_FEW_ROWS, _FEW_COLUMNS = 6, 512


class Solved(NamedTuple):
    step: Vector
    # qᵀH⁻¹q at q = metric²·step: how fast more damping would shorten the step.
    slope: Float[Array, ""]
    # A direction along which the model falls without limit, or zero. Exact Hessians only.
    escape: Vector | None = None
    found: Bool[Array, ""] | None = None  # false if an iterative solver gave up


def nonzero(scale: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A scale that is safe to divide by."""
    return jnp.where(scale > 0, scale, 1)


def norm(vector: Vector) -> Float[Array, ""]:
    return jnp.sqrt(jnp.sum(vector * vector))


def distance_to_sphere(
    point: Vector, direction: Vector, radius: Float[Array, ""]
) -> Float[Array, ""]:
    along, squared = point @ direction, direction @ direction
    room = jnp.maximum(radius**2 - point @ point, 0)
    return (jnp.sqrt(along**2 + squared * room) - along) / squared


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
    return in_one_pass(*vectors)


class Weighting(NamedTuple):
    """What a loss makes of each residual."""

    slopes: Float[Array, " m"]  # weights in the gradient
    curvatures: Float[Array, " m"]  # weights in the Hessian
    costs: Float[Array, " blocks"]  # ρ


def normal_equations(
    columns: Sequence[Float[Array, " m"]] | Float[Array, "n m"],
    residual: Float[Array, " m"],
    weighting: Weighting | None = None,
) -> tuple[Matrix, Vector, Float[Array, ""]]:
    """JᵀJ, Jᵀr and rᵀr, or their weighted forms. Separate columns are summed in one pass."""
    n, m = len(columns), len(residual)
    pull = residual if weighting is None else weighting.slopes * residual
    costs = residual * residual if weighting is None else weighting.costs
    if not isinstance(columns, Sequence) or n > _FEW_ROWS or m > _FEW_COLUMNS:
        columns = jnp.stack(columns) if isinstance(columns, Sequence) else columns
        left = columns if weighting is None else weighting.curvatures[None] * columns
        return left @ columns.T, columns @ pull, costs.sum()
    left = columns if weighting is None else [weighting.curvatures * one for one in columns]
    pairs = list(combinations_with_replacement(range(n), 2))
    products = [left[i] * columns[j] for i, j in pairs] + [one * pull for one in columns]
    *sums, total = in_one_pass(*products, jnp.pad(costs, (0, m - len(costs))))
    entries = dict(zip(pairs, sums, strict=False))
    matrix = jnp.stack([entries[min(i, j), max(i, j)] for i in range(n) for j in range(n)])
    return matrix.reshape(n, n), jnp.stack(sums[len(pairs) :]), total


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

    def eliminate(k: Array | int, matrix: Matrix) -> Matrix:
        take = functools.partial(
            lax.dynamic_slice_in_dim, slice_size=1, allow_negative_indices=False
        )
        row, column = take(matrix, k, axis=0), take(matrix, k, axis=1)
        pivot = take(row, k, axis=1)
        row = jnp.where(columns[:1] == k, -1, row) / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where(rows == k, row, jnp.where(columns == k, 0, matrix) - column * row)

    if len(matrix) <= _FEW_ROWS:
        return functools.reduce(lambda matrix, k: eliminate(k, matrix), range(len(matrix)), matrix)
    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate, matrix)


def singular_values(matrix: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Vector, Matrix]:
    """U, σ and Vᵀ of a tall matrix in any order, with zero for a σ that is only rounding."""
    small = matrix.shape[1] <= _SMALL and len(matrix) <= _SHORT_ROWS
    return _without_noise(*(_small_svd if small else _lapack_svd)(matrix))


def _lapack_svd(matrix: Float[Array, "m n"]) -> tuple:
    return tuple(lax.linalg.svd(matrix, full_matrices=False))


@jax.custom_jvp
def _small_svd(matrix: Float[Array, "m n"]) -> tuple:
    rows, vt = jacobi.orthogonalize(matrix.T)
    sigma = jnp.sqrt(jnp.sum(rows * rows, axis=1))
    return (rows * (1 / nonzero(sigma))[:, None]).T, sigma, vt


_small_svd.defjvp(lambda primals, tangents: jax.jvp(_lapack_svd, primals, tangents))


def _without_noise(u: Float[Array, "m n"], sigma: Vector, vt: Matrix) -> tuple:
    m, n = u.shape
    noise = (4 + m**0.5 + n**0.5) * jnp.finfo(u.dtype).eps * sigma.max()
    return u, jnp.where(sigma <= noise, 0, sigma), vt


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
    extra_gradient: Vector | None = None,
) -> Solved:
    """Solve (JᵀJ + diag shift)·step = −Jᵀr without squaring the condition number of J."""
    n = len(shift)
    scale = lax.rsqrt(nonzero(squared_lengths + shift))
    damping = jnp.where(identity(n, bool), jnp.sqrt(shift)[:, None], 0)
    u, sigma, vt = singular_values((scale[:, None] * jnp.hstack([columns, damping])).T)
    root = reciprocal(sigma)[:, None] * vt * scale[None]  # rootᵀ·root inverts the matrix
    right = residual @ u[:-n]
    if extra_gradient is not None:
        right += product(root, extra_gradient)
    step = -product(root.T, right)
    if shortest:
        step = without_null_part(step, (vt * scale[None]).T, sigma == 0)
    return Solved(step, jnp.sum(product(root, metric**2 * step) ** 2))


def solve_symmetric(
    matrix: Matrix, gradient: Vector, metric: Vector, cost: Float[Array, ""], shortest: bool
) -> Solved:
    """Solve by eigenvalues, for a matrix that may be singular or indefinite."""
    eps = jnp.finfo(matrix.dtype).eps
    lengths = equilibration(matrix)
    eigh = jacobi.eigh if len(matrix) <= _SMALL else jnp.linalg.eigh
    values, vectors = eigh(matrix / jnp.outer(lengths, lengths))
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
    sloping = norm(flat) > eps**0.5 * norm(slopes) + eps**0.75 * jnp.sqrt(jnp.abs(cost))
    # A parameter without any curvature has no scale to judge by, so any slope in it counts.
    sloping |= (~matrix.any(axis=1) & (gradient != 0)).any()
    downwards = lax.dynamic_index_in_dim(directions, values.argmin(), 1, keepdims=False)
    escape = jnp.where(negative.any(), downwards, jnp.where(sloping, -directions @ flat, 0))
    return Solved(step, jnp.sum(((metric**2 * step) @ directions) ** 2 * inverse), escape)


def equilibration(matrix: Matrix) -> Vector:
    """Lengths that give `matrix` a unit diagonal, as far as its other entries allow."""
    lengths = nonzero(jnp.sqrt(jnp.abs(diagonal(matrix))))
    return lengths * nonzero(jnp.sqrt(jnp.abs(matrix / jnp.outer(lengths, lengths)).max(axis=1)))


def without_null_part(
    steps: Float[Array, "n *columns"], directions: Matrix, null: Bool[Array, " n"]
) -> Float[Array, "n *columns"]:
    """The shortest steps that differ from these only along the `null` columns of `directions`."""
    if len(null) <= _SMALL:
        basis = jacobi.orthonormal_rows(jnp.where(null[:, None], directions.T, 0)).T
    else:
        order = jnp.argsort(~null)
        basis = jnp.where(null[order][None], jnp.linalg.qr(directions[:, order])[0], 0)
    return steps - basis @ (basis.T @ steps)
