"""Dense solves of H·step = −gradient: a fast one, and careful ones for when it is unsafe."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

# Up to this size, elimination across the lanes of a batch beats a LAPACK call for each.
_SMALL = 10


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


def generic_vector(size: int, dtype: jnp.dtype) -> Vector:
    """A fixed vector that no structure of a problem is likely to be orthogonal to."""
    return jnp.asarray(np.random.default_rng(0).uniform(0.5, 1.5, size), dtype)


def solve_definite(
    matrix: Matrix, gradient: Vector, metric: Vector
) -> tuple[Solved, Bool[Array, ""]]:
    """The fast solve, and whether `matrix` was definite and conditioned well enough for it."""
    limit = float(jnp.finfo(matrix.dtype).eps) ** 0.6
    if len(gradient) <= _SMALL:
        step, slope, pivot = _sweep(matrix, gradient, metric)
    else:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        step = -jsl.cho_solve((factor, True), gradient)
        slope = jnp.sum(jsl.solve_triangular(factor, metric**2 * step, lower=True) ** 2)
        pivot = jnp.min(jnp.diagonal(factor) ** 2 / jnp.diagonal(matrix))
    return Solved(step, slope), pivot > limit


def _lanes_last(kernel: Callable) -> Callable:
    """Have `vmap` hand a kernel its batch as the last axis, where it vectorises."""
    mapped = custom_vmap(kernel)

    @mapped.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple:
        moved = [
            jnp.moveaxis(a, 0, -1) if on else jnp.broadcast_to(a[..., None], (*a.shape, size))
            for a, on in zip(arrays, batched, strict=True)
        ]
        outputs = tuple(jnp.moveaxis(output, -1, 0) for output in mapped(*moved))
        return outputs, (True,) * len(outputs)

    return mapped


@_lanes_last
def _sweep(
    matrix: Float[Array, "n n *lanes"],
    gradient: Float[Array, "n *lanes"],
    metric: Float[Array, "n *lanes"],
) -> tuple[Array, Array, Array]:
    """LDLᵀ written out entry by entry. Returns the step, its slope and the least relative pivot."""
    n = len(gradient)
    lower, pivots, inverse = {}, [], []
    for j in range(n):
        column = [
            matrix[i, j] - sum(lower[i, k] * lower[j, k] * pivots[k] for k in range(j))
            for i in range(j, n)
        ]
        pivots.append(column[0])
        inverse.append(1 / column[0])
        lower.update({(i, j): column[i - j] * inverse[j] for i in range(j + 1, n)})

    def forward(vector: list[Array]) -> list[Array]:
        solved = []
        for i in range(n):
            solved.append(vector[i] - sum(lower[i, k] * solved[k] for k in range(i)))
        return solved

    half, step = forward(list(gradient)), {}
    for i in reversed(range(n)):
        step[i] = -half[i] * inverse[i] - sum(lower[k, i] * step[k] for k in range(i + 1, n))
    pushed = forward([metric[i] ** 2 * step[i] for i in range(n)])
    slope = sum(pushed[i] ** 2 * inverse[i] for i in range(n))
    pivot = pivots[0]
    for i in range(n):
        relative = pivots[i] / jnp.abs(matrix[i, i])
        pivot = relative if i == 0 else jnp.minimum(pivot, relative)
    return jnp.stack([step[i] for i in range(n)]), jnp.asarray(slope), pivot


def singular_values(
    matrix: Float[Array, "m n"],
) -> tuple[Float[Array, "m n"], Vector, Matrix, Vector]:
    """The SVD of a tall matrix with unit columns: (U, σ, Vᵀ, column lengths).

    Singular values that rounding alone could have made are set to zero.
    """
    m, n = matrix.shape
    largest = nonzero(jnp.abs(matrix).max(axis=0, keepdims=True))  # so that no square underflows
    lengths = largest * nonzero(jnp.linalg.norm(matrix / largest, axis=0, keepdims=True))
    u, sigma, vt = jnp.linalg.svd(matrix / lengths, full_matrices=False)
    noise = (4 + m**0.5 + n**0.5) * jnp.finfo(matrix.dtype).eps * sigma[0]
    return u, jnp.where(sigma > noise, sigma, 0), vt, lengths[0]


def reciprocal(values: Vector) -> Vector:
    """1 / values, with zero for zero."""
    return jnp.where(values != 0, 1 / jnp.where(values != 0, values, 1), 0)


def solve_least_squares(
    jacobian: Float[Array, "m n"],
    residual: Float[Array, " m"],
    shift: Vector,
    metric: Vector,
    shortest: bool,
) -> Solved:
    """Solve (JᵀJ + diag shift)·step = −Jᵀr without squaring the condition number of J."""
    u, sigma, vt, lengths = singular_values(jnp.vstack([jacobian, jnp.diag(jnp.sqrt(shift))]))
    inverse = reciprocal(sigma)
    step = -((residual @ u[: len(residual)]) * inverse) @ vt / lengths
    if shortest:
        step = without_null_part(step, vt.T / lengths[:, None], sigma == 0)
    return Solved(step, jnp.sum((vt @ (metric**2 * step / lengths) * inverse) ** 2))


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
    tilted = norm(flat) > jnp.sqrt(eps) * (norm(slopes) + jnp.sqrt(jnp.abs(cost)))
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
