"""Sparse factorisations by SuiteSparse, through `sparsax`: CHOLMOD if definite, otherwise KLU.

Both work in float64, and raise on a matrix that they cannot factor. So the caller shifts the
diagonal past what rounding can undo, and a matrix that is not finite never reaches them.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from jaxdescent.core.linear.sparse.matrix import BlockMatrix
from jaxdescent.core.linear.sparse.pattern import Parts
from jaxdescent.runtime.extras import require


class SparseFactor:
    """`sparsax` keeps the ordering of each pattern, and the factor of the latest values."""

    def __init__(self, matrix: BlockMatrix, definite: bool) -> None:
        self.matrix, self.definite = matrix, definite
        self.library = require("sparsax", "sparse", "A sparse factorisation")
        self.starts = np.cumsum([0, *(v.size for v in matrix.pattern.variables)]).tolist()
        rows, columns, values = self._entries()
        self.finite = jnp.isfinite(values).all()
        values = jnp.where(self.finite, values, rows == columns)
        if definite:
            self.entries = jnp.minimum(rows, columns), jnp.maximum(rows, columns), values
        else:
            values = jnp.where(rows == columns, values / 2, values)
            both = (rows, columns), (columns, rows), (values, values)
            self.entries = tuple(map(jnp.concatenate, both))

    def solve(self, right: Parts) -> Parts:
        solve = self.library.solve if self.definite else self.library.lu_solve
        flat = self._call(solve, jnp.concatenate([part.ravel() for part in right]))
        pieces = jnp.split(flat, self.starts[1:-1])
        return [piece.reshape(part.shape) for piece, part in zip(pieces, right, strict=True)]

    def selected_inverse(self) -> BlockMatrix:
        """The blocks of the inverse on the pattern of the matrix, by Takahashi's recurrence."""
        values = self._call(lambda *entries: self.library.selinv(*entries, self.starts[-1]))
        diagonal, couplings, start = [], {}, 0
        for count, width, _ in (blocks.shape for blocks in self.matrix.diagonal):
            places, upper = np.zeros((width, width), np.int32), np.triu_indices(width)
            places[upper] = places.T[upper] = np.arange(len(upper[0]))
            stop = start + count * len(upper[0])
            diagonal.append(values[start:stop].reshape(count, -1)[:, places])
            start = stop
        for key, blocks in self.matrix.couplings.items():
            couplings[key] = values[start : start + blocks.size].reshape(blocks.shape)
            start += blocks.size
        return BlockMatrix(self.matrix.pattern, diagonal, couplings)

    def _call(self, function: Callable, *operands: Array) -> Array:
        # The library's own rule for vmap cannot be nested.
        result: Any = sequential_vmap(lambda *given: function(*given))(*self.entries, *operands)
        return jnp.where(self.finite, result, jnp.nan)

    def _entries(self) -> tuple[Array, ...]:
        """One of each symmetric pair of entries. Those that coincide are to be summed."""
        pattern, entries = self.matrix.pattern, []

        def positions(one: int, index: Any) -> Array:
            width = pattern.variables[one].width
            return (
                self.starts[one] + width * index[:, None] + np.arange(width, dtype=np.int32)[None]
            )

        for one, blocks in enumerate(self.matrix.diagonal):
            own = positions(one, jnp.arange(len(blocks), dtype=jnp.int32))
            i, j = (side.astype(np.int32) for side in np.triu_indices(blocks.shape[1]))
            entries.append((own[:, i], own[:, j], blocks[:, i, j]))
        for (u, v), blocks in self.matrix.couplings.items():
            rows, columns, _ = pattern.couplings[u, v]
            i, j = jnp.broadcast_arrays(
                positions(u, rows)[:, :, None], positions(v, columns)[:, None]
            )
            # Where a residual touches one block twice, C and Cᵀ meet on the diagonal.
            entries.append((i, j, jnp.where(i == j, 2 * blocks, blocks) if u == v else blocks))
        return tuple(jnp.concatenate([*map(jnp.ravel, one)]) for one in zip(*entries, strict=True))
