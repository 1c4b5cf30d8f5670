"""Chosen blocks of the pseudo-inverse of block-sparse normal equations.

The null space is found first, and a term is added for each of its directions. The inverse of that
sum is an exact generalised inverse, where damping would shrink every weakly determined variance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.core.linear.dense import Vector, nonzero
from jaxdescent.core.linear.sparse.matrix import (
    BlockMatrix,
    Blocks,
    apply,
    apply_transposed,
    diagonals,
    inner,
    inverse_roots,
    take,
)
from jaxdescent.core.linear.sparse.pattern import Parts
from jaxdescent.core.linear.sparse.solvers import Factored

Basis = Float[Array, "k n"]  # orthonormal rows, and rows of zeros

# Null directions that span several blocks: a scene has seven, and a graph three or six.
_MOST_GAUGES = 16
_ROUNDS = 4  # of subspace iteration


class PseudoInverse:
    """H⁺, given H scaled to a unit diagonal and the relative rounding of its Jacobian.

    Attributes:
        undetermined: The entries that some null direction moves.
        nullity: Of the scaled matrix.
    """

    def __init__(self, matrix: BlockMatrix, scales: Parts, rounding: float) -> None:
        self.pattern = pattern = matrix.pattern
        self.scales, dtype = scales, scales[0].dtype
        most = jnp.array([degree.max() for degree in pattern.degrees]).max().astype(dtype)
        noise = float(jnp.finfo(dtype).eps) * (64 + 4 * jnp.sqrt(most)) + (4 * rounding) ** 2

        # A block may be singular alone, as a point is that one camera sees, and so may thousands.
        local = [_null_within(blocks, noise) for blocks in matrix.diagonal]
        filled = [b + inner(n.mT, n.mT) for b, n in zip(matrix.diagonal, local, strict=True)]
        matrix = matrix._replace(diagonal=filled)
        self.maps = [*map(_unscaling, local, scales)]

        gauges, null = _null_across(matrix, noise)
        self.complete = ~null.all() | (len(null) == gauges.shape[1])
        pinned = matrix.shifted(pattern.split(_pins(gauges, null)))
        self.factored = Factored(pinned, definite=True, regular=self.complete)
        self.nullity = sum(n.any(axis=1).sum() for n in local) + null.sum()
        moved = pattern.join([jnp.sum(n**2, axis=2) for n in local]) + jnp.sum(gauges**2, axis=0)
        self.undetermined = moved > rounding**0.75 * min(1, 100 / len(moved))

        unscaled = lax.map(self._flat(lambda parts: [*map(apply, self.maps, parts)]), gauges)
        self.gauges = jnp.where(null[:, None], jnp.linalg.qr(unscaled.T)[0].T, 0)

    def joint(self, chosen: Int[Array, " c"]) -> Float[Array, "c c"]:
        """The rows and columns at these places of a flat step."""
        places = jnp.arange(self.gauges.shape[1], dtype=chosen.dtype)

        def column(place: Array) -> Array:
            unit = (places == place).astype(self.gauges.dtype)
            return self._projected(self._solve(self._projected(unit)))[chosen]

        matrix, unknown = lax.map(column, chosen), self._unknown[chosen]
        return jnp.where(unknown[:, None] | unknown[None], jnp.nan, (matrix + matrix.T) / 2)

    def selected(self) -> "Selected":
        """The blocks on the pattern of H."""
        pattern, inverse = self.pattern, self.factored.selected_inverse()
        own = [*map(diagonals, inverse.diagonal)]
        # A direction that was left unpinned shows as one over the shift.
        missed = sum(jnp.sum(a * b) for a, b in zip(own, self.factored.shifts, strict=True))
        nullity = self.nullity + jnp.where(self.complete, 0, jnp.round(missed)).astype(jnp.int32)

        # (I − QQᵀ)G(I − QQᵀ) = G − QYᵀ − YQᵀ, where Y = GQ − Q(QᵀGQ)/2.
        pushed = lax.map(self._solve, self.gauges)
        pushed -= (pushed @ self.gauges.T) @ self.gauges / 2
        q, y = (jax.vmap(pattern.split, out_axes=1)(rows) for rows in (self.gauges, pushed))
        unknown = pattern.split(self._unknown)
        sides = [[*side] for side in zip(self.maps, q, y, unknown, strict=True)]

        def projected(blocks: Blocks, left: list[Array], right: list[Array]) -> Blocks:
            blocks = inner(left[0].mT, inner(blocks.mT, right[0].mT))
            blocks -= inner(left[1], right[2]) + inner(left[2], right[1])
            return jnp.where(left[3][:, :, None] | right[3][:, None], jnp.nan, blocks)

        couplings = {}
        for (u, v), blocks in inverse.couplings.items():
            rows, columns, _ = pattern.couplings[u, v]
            left, right = [take(a, rows) for a in sides[u]], [take(a, columns) for a in sides[v]]
            couplings[u, v] = projected(blocks, left, right)
        matrix = BlockMatrix(pattern, [*map(projected, inverse.diagonal, sides, sides)], couplings)
        variances = pattern.join([s * s * one for s, one in zip(self.scales, own, strict=True)])
        return Selected(matrix, variances, nullity)

    @property
    def _unknown(self) -> Bool[Array, " n"]:
        """The entries that would depend on null directions that were too many to be found."""
        return self.undetermined & ~self.complete

    def _flat(self, function: Callable[[Parts], Parts]) -> Callable[[Vector], Vector]:
        return lambda vector: self.pattern.join(function(self.pattern.split(vector)))

    def _projected(self, vector: Vector) -> Vector:
        return vector - (self.gauges @ vector) @ self.gauges

    def _solve(self, vector: Vector) -> Vector:
        right = [*map(apply_transposed, self.maps, self.pattern.split(vector))]
        parts, found, _ = self.factored.solve(right)
        return jnp.where(found, self.pattern.join([*map(apply, self.maps, parts)]), jnp.nan)


class Selected(NamedTuple):
    matrix: BlockMatrix
    variances: Vector  # which mean something only for the entries that are determined
    nullity: Int[Array, ""]


def _null_within(blocks: Blocks, noise: Array) -> Blocks:
    """For each block, its null vectors as columns, and zeros for the other columns."""
    # One at a time: batched LAPACK calls that run side by side can deadlock the pool of threads.
    values, vectors = lax.map(jnp.linalg.eigh, blocks)
    return jnp.where(values[:, None] <= noise, vectors, 0)


def _unscaling(null: Blocks, scale: Float[Array, "count width"]) -> Blocks:
    """Back to the user's units, and then at right angles to the block's own null vectors."""
    identity = jnp.eye(scale.shape[1], dtype=scale.dtype)[None]
    basis = scale[:, :, None] * null
    lengths = jnp.sqrt(jnp.sum(basis**2, axis=1, keepdims=True))
    basis /= nonzero(lengths)
    rows = inner(inverse_roots(inner(basis, basis) + identity * (lengths == 0))[0].mT, basis.mT)
    return (identity - inner(rows, rows)) * scale[:, None]


def _null_across(matrix: BlockMatrix, noise: Array) -> tuple[Basis, Bool[Array, " k"]]:
    """The null vectors, first among the rows; and which rows those are."""
    pattern, factored = matrix.pattern, Factored(matrix, definite=True)
    size = sum(variable.size for variable in pattern.variables)

    def multiply(vector: Vector) -> Vector:
        return pattern.join(matrix(pattern.split(vector)))

    def null_part(vector: Vector) -> Vector:
        return vector - pattern.join(factored.solve(matrix(pattern.split(vector))).parts)

    def refine(_: Array, basis: Basis) -> Basis:
        return jnp.linalg.qr(lax.map(null_part, basis).T)[0].T

    shape = min(_MOST_GAUGES, size), size
    start = jax.random.uniform(jax.random.key(np.uint32(0)), shape, np.float32, -1, 1).astype(
        noise.dtype
    )
    basis = lax.fori_loop(0, _ROUNDS, refine, start)
    values, mixtures = jnp.linalg.eigh(lax.map(multiply, basis) @ basis.T)
    null = values <= noise
    return jnp.where(null[:, None], mixtures.T @ basis, 0), null


def _pins(gauges: Basis, null: Bool[Array, " k"]) -> Vector:
    """Ones at the entries that hold the gauges best, chosen as by QR with column pivoting."""

    def pin(carry: tuple, wanted: Array) -> tuple:
        rest, pins = carry
        squares = jnp.sum(rest**2, axis=0)
        # JAX cannot lower an argmax of float64 while x64 is off.
        place = jnp.where(squares == squares.max(), jnp.arange(len(squares)), 0).max()
        rest -= jnp.outer(rest[:, place], rest[:, place] @ rest) / nonzero(squares[place])
        return (rest, pins.at[place].add(wanted.astype(pins.dtype))), None

    return lax.scan(pin, (gauges, jnp.zeros_like(gauges[0])), null)[0][1]
