"""Eliminating blocks: for H = [V W; Wᵀ U] with V block diagonal, S = U − WᵀV⁻¹W."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdescent.core.linear.dense import Matrix
from jaxdescent.core.linear.sparse.matrix import (
    BlockMatrix,
    Blocks,
    add_at,
    apply,
    apply_transposed,
    inner,
    inverse_roots,
    take,
)
from jaxdescent.core.linear.sparse.pattern import Pairs, Parts

Tiles = Float[Array, "count_a count_b width_a width_b"]


class Elimination:
    """A matrix with its first variables eliminated. With none, S is the matrix itself.

    With V⁻¹ = RᵀR it keeps Z = RW, so that S = U − ZᵀZ is as accurate as a Cholesky factor even
    where V is nearly singular. An indefinite V has signs between the two.
    """

    def __init__(self, matrix: BlockMatrix, definite: bool) -> None:
        self.matrix, self.pattern = matrix, matrix.pattern
        self.first = first = matrix.pattern.eliminated
        self.kept = matrix.pattern.variables[first:]
        factors = [inverse_roots(blocks) for blocks in matrix.diagonal[:first]]
        self.roots = [roots for roots, _ in factors]
        self.signs = None if definite else [signs for _, signs in factors]
        self.links, self.signed = {}, {}
        for (u, v), blocks in matrix.couplings.items():
            if u < first:
                rows = self.pattern.couplings[u, v].rows
                self.links[u, v] = self.signed[u, v] = inner(take(self.roots[u], rows).mT, blocks)
                if self.signs is not None:
                    self.signed[u, v] *= take(self.signs[u], rows)[:, :, None]

    @property
    def convex(self) -> Bool[Array, ""]:
        """Whether V is positive definite."""
        return jnp.array([(signs > 0).all() for signs in self.signs or ()], bool).all()

    def reduce(self, right: Parts) -> tuple[Parts, Parts]:
        """The eliminated half of a right-hand side, times R; and the right-hand side for S."""
        whitened = [apply(roots, part) for roots, part in zip(self.roots, right, strict=False)]
        return whitened, self._less_pulled(right[self.first :], whitened)

    def restore(self, whitened: Parts, kept: Parts) -> Parts:
        """The whole solution, from that of the reduced system."""
        rest = self._less_pushed(whitened, kept)
        if self.signs is not None:
            rest = [signs * part for signs, part in zip(self.signs, rest, strict=True)]
        return [*map(apply_transposed, self.roots, rest), *kept]

    def multiply(self, kept: Parts) -> Parts:
        """S times a vector, without forming S."""
        zeros = [jnp.zeros(roots.shape[:2], roots.dtype) for roots in self.roots]
        own = {key: blocks for key, blocks in self.matrix.couplings.items() if key[0] >= self.first}
        direct = self.matrix._replace(couplings=own)([*zeros, *kept])[self.first :]
        return self._less_pulled(direct, [-part for part in self._less_pushed(zeros, kept)])

    def diagonal(self) -> list[Blocks]:
        """The blocks on the diagonal of S."""
        blocks = list(self.matrix.diagonal)
        for (u, v), links in self.links.items():
            columns = self.pattern.couplings[u, v].columns
            blocks[v] = add_at(blocks[v], columns, -inner(self.signed[u, v], links))
        return blocks[self.first :]

    def complement(self) -> Matrix:
        """S, as a dense matrix."""
        dtype, variables = self.matrix.diagonal[0].dtype, self.pattern.variables
        kept = range(self.first, len(variables))
        # S = T + Tᵀ, so that each product is formed once.
        half = {
            (a, b): jnp.zeros((one.count, other.count, one.width, other.width), dtype)
            for a, one in zip(kept, self.kept, strict=True)
            for b, other in zip(kept, self.kept, strict=True)
        }
        for a in kept:
            places = jnp.arange(variables[a].count, dtype=jnp.int32)
            half[a, a] = add_at(half[a, a], (places, places), self.matrix.diagonal[a] / 2)
        for key, blocks in self.matrix.couplings.items():
            if key in half:
                half[key] = add_at(half[key], self.pattern.couplings[key][:2], blocks)
        for (one, a, b), pairs in self.pattern.pairs.items():
            subtract = partial(_subtract, self.signed[one, a], self.links[one, b], a == b)
            half[a, b] = lax.scan(subtract, half[a, b], pairs)[0]
        matrix = jnp.block([[_as_matrix(half[a, b]) for b in kept] for a in kept])
        return matrix + matrix.T

    def flatten(self, kept: Parts) -> Float[Array, " reduced"]:
        return jnp.concatenate([part.ravel() for part in kept])

    def unflatten(self, vector: Float[Array, " reduced"]) -> Parts:
        pieces = jnp.split(vector, np.cumsum([variable.size for variable in self.kept])[:-1])
        return [piece.reshape(v.count, v.width) for piece, v in zip(pieces, self.kept, strict=True)]

    def selected_inverse(self, inverse: Matrix) -> BlockMatrix:
        """The blocks of a definite H⁻¹ on the pattern of H, given S⁻¹."""
        first, pattern = self.first, self.pattern
        ends = np.cumsum([0, *(variable.size for variable in self.kept)])

        def tiles(a: int, b: int) -> Tiles:
            a, b = a - first, b - first
            one, other = self.kept[a], self.kept[b]
            part = inverse[ends[a] : ends[a + 1], ends[b] : ends[b + 1]]
            return part.reshape(one.count, one.width, other.count, other.width).swapaxes(1, 2)

        spread = {key: jnp.zeros_like(links) for key, links in self.links.items()}  # Z·S⁻¹
        for (one, a, b), pairs in pattern.pairs.items():
            flipped = Pairs(pairs.right, pairs.left, pairs.target[..., ::-1])
            for u, v, order in ((a, b, pairs), (b, a, flipped)):
                add = partial(_spread, self.links[one, u], tiles(u, v), a == b)
                spread[one, v] = lax.scan(add, spread[one, v], order)[0]

        middles = [jnp.zeros_like(r) + jnp.eye(r.shape[1], dtype=r.dtype)[None] for r in self.roots]
        couplings = {}
        for (u, v), (rows, columns, _) in pattern.couplings.items():
            if u < first:
                middles[u] = add_at(middles[u], rows, inner(spread[u, v].mT, self.links[u, v].mT))
                couplings[u, v] = -inner(take(self.roots[u], rows), spread[u, v])
            else:
                couplings[u, v] = tiles(u, v)[rows, columns]
        diagonal = [inner(r, inner(m, r)) for r, m in zip(self.roots, middles, strict=True)]
        for a in range(first, len(pattern.variables)):
            diagonal.append(jnp.moveaxis(jnp.diagonal(tiles(a, a)), -1, 0))
        return BlockMatrix(pattern, diagonal, couplings)

    def _less_pulled(self, kept: Parts, whitened: Parts) -> Parts:
        """kept − Zᵀ·whitened."""
        parts = [*whitened, *kept]
        for (u, v), links in self.signed.items():
            rows, columns, _ = self.pattern.couplings[u, v]
            parts[v] = add_at(parts[v], columns, -apply_transposed(links, take(parts[u], rows)))
        return parts[self.first :]

    def _less_pushed(self, whitened: Parts, kept: Parts) -> Parts:
        """whitened − Z·kept."""
        parts = [*whitened, *kept]
        for (u, v), links in self.links.items():
            rows, columns, _ = self.pattern.couplings[u, v]
            parts[u] = add_at(parts[u], rows, -apply(links, take(parts[v], columns)))
        return parts[: self.first]


def _padded(links: Blocks, index: Any) -> Array:
    flat = links.reshape(len(links), -1)
    taken = flat.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return taken.reshape(len(index), -1, links.shape[2])


def _weights(tile: Pairs, symmetric: bool, dtype: Any) -> Array:
    """A half for a block's product with itself, which is its own transpose."""
    own = symmetric & (tile.target[:, 0] == tile.target[:, 1])
    return jnp.where(own, 0.5, 1).astype(dtype)[:, None, None]


def _subtract(left: Blocks, right: Blocks, symmetric: bool, half: Tiles, tile: Pairs) -> tuple:
    # A run is one matrix product, and a tile of runs stays in cache.
    products = inner(_padded(left, tile.left), _padded(right, tile.right))
    products *= -_weights(tile, symmetric, half.dtype)
    return add_at(half, (tile.target[:, 0], tile.target[:, 1]), products), None


def _spread(links: Blocks, inverse: Tiles, symmetric: bool, total: Blocks, tile: Pairs) -> tuple:
    blocks = inverse[tile.target[:, 0], tile.target[:, 1]] * _weights(tile, symmetric, total.dtype)
    products = (_padded(links, tile.left) @ blocks).reshape(-1, *total.shape[1:])
    return total.at[tile.right.ravel()].add(products, mode="drop"), None


def _as_matrix(tiles: Tiles) -> Array:
    return tiles.swapaxes(1, 2).reshape(tiles.shape[0] * tiles.shape[2], -1)
