"""Block-sparse symmetric matrices, and arithmetic on stacks of small blocks."""

import operator
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.core.linear.sparse.pattern import Index, Parts, Pattern, meetings
from jaxdescent.runtime.rows import SHORT

Blocks = Float[Array, "count rows columns"]


def take(array: Array, index: Index) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: Array, index: Index | tuple, values: Array) -> Array:
    return array.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def inner(left: Blocks, right: Blocks) -> Blocks:
    """leftᵀ·right, block by block."""
    if not 0 < left.shape[1] <= SHORT:
        return jnp.einsum("nki,nkj->nij", left, right)
    terms = (left[:, k, :, None] * right[:, k, None, :] for k in range(left.shape[1]))
    return reduce(operator.add, terms)


def apply(blocks: Blocks, vectors: Float[Array, "count columns"]) -> Float[Array, "count rows"]:
    return apply_transposed(blocks.mT, vectors)


def apply_transposed(blocks: Blocks, vectors: Float[Array, "count rows"]) -> Array:
    return inner(vectors[:, :, None], blocks)[:, 0]


def dot(left: Parts, right: Parts) -> Float[Array, ""]:
    return reduce(operator.add, (jnp.sum(a * b) for a, b in zip(left, right, strict=True)))


def diagonals(blocks: Blocks) -> Float[Array, "count rows"]:
    return blocks.reshape(len(blocks), -1)[:, :: blocks.shape[1] + 1]


def inverse_roots(blocks: Blocks) -> tuple[Blocks, Float[Array, "count rows"]]:
    """R and signs such that each symmetric block's inverse is Rᵀ·diag(signs)·R.

    This is LDLᵀ across all blocks at once, which beats a LAPACK call for each.
    """
    size = blocks.shape[1]
    rows = np.arange(size, dtype=np.int32)[None, :, None]

    def eliminate(k: Array, both: Blocks) -> Blocks:
        row = lax.dynamic_slice_in_dim(both, k, 1, axis=1)
        column = lax.dynamic_slice_in_dim(both, k, 1, axis=2)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, axis=2)
        return both - jnp.where(rows > k, column / pivot, 0) * row

    identity = jnp.broadcast_to(jnp.eye(size, dtype=blocks.dtype), blocks.shape)
    both = jnp.concatenate([blocks, identity], axis=2)
    both = lax.fori_loop(np.int32(0), np.int32(size - 1), eliminate, both)
    pivots = diagonals(both[:, :, :size])
    return both[:, :, size:] * lax.rsqrt(jnp.abs(pivots))[:, :, None], jnp.sign(pivots)


class Rows(NamedTuple):
    """The derivatives of one kind of residual, by each block that it touches."""

    jacobians: list[Blocks]
    # The exact Hessian less JᵀJ, by each two blocks. Kept apart, it is rounded apart.
    second_order: list[list[Blocks]] | None = None

    def hessian(self, s: int, t: int) -> Blocks:
        product = inner(self.jacobians[s], self.jacobians[t])
        return product if self.second_order is None else product + self.second_order[s][t]


class BlockMatrix(NamedTuple):
    """D + C + Cᵀ, where D is block diagonal and C has a block for each coupling."""

    pattern: Pattern
    diagonal: list[Blocks]
    couplings: dict[tuple[int, int], Blocks]

    def __call__(self, parts: Parts) -> Parts:
        products = [apply(block, part) for block, part in zip(self.diagonal, parts, strict=True)]
        for (u, v), blocks in self.couplings.items():
            rows, columns, _ = self.pattern.couplings[u, v]
            products[u] = add_at(products[u], rows, apply(blocks, take(parts[v], columns)))
            products[v] = add_at(
                products[v], columns, apply_transposed(blocks, take(parts[u], rows))
            )
        return products

    def scaled(self, scales: Parts) -> "BlockMatrix":
        """diag(scales)·self·diag(scales)."""

        def scale(blocks: Blocks, left: Array, right: Array) -> Blocks:
            return left[:, :, None] * blocks * right[:, None, :]

        couplings = {}
        for (u, v), blocks in self.couplings.items():
            rows, columns, _ = self.pattern.couplings[u, v]
            couplings[u, v] = scale(blocks, take(scales[u], rows), take(scales[v], columns))
        diagonal = jax.tree.map(scale, self.diagonal, scales, scales)
        return BlockMatrix(self.pattern, diagonal, couplings)

    def shifted(self, shifts: Parts) -> "BlockMatrix":
        """self + diag(shifts)."""

        def shift(blocks: Blocks, by: Array) -> Blocks:
            return blocks + jnp.where(np.eye(by.shape[1], dtype=bool)[None], by[:, :, None], 0)

        return self._replace(diagonal=jax.tree.map(shift, self.diagonal, shifts))


def assemble(pattern: Pattern, kinds: list[Rows]) -> BlockMatrix:
    """The Hessian of the cost, summed over all residuals."""
    dtype = kinds[0].jacobians[0].dtype
    diagonal = [jnp.zeros((v.count, v.width, v.width), dtype) for v in pattern.variables]
    for kind, touched, indices in zip(kinds, pattern.touched, pattern.indices, strict=True):
        for s, (one, index) in enumerate(zip(touched, indices, strict=True)):
            diagonal[one] = add_at(diagonal[one], index, kind.hessian(s, s))
    couplings = {}
    for key, terms in meetings(pattern.touched).items():
        blocks = jnp.concatenate([kinds[kind].hessian(s, t) for kind, s, t in terms])
        rows, _, merged = pattern.couplings[key]
        if merged is not None:
            blocks = add_at(jnp.zeros((len(rows), *blocks.shape[1:]), dtype), merged, blocks)
        couplings[key] = blocks
    return BlockMatrix(pattern, diagonal, couplings)


def summed(pattern: Pattern, terms: list[list[Float[Array, "rows width"]]]) -> Parts:
    """The vector to which each residual adds a term for each block that it touches."""
    parts = [jnp.zeros((v.count, v.width), terms[0][0].dtype) for v in pattern.variables]
    for kind in zip(terms, pattern.touched, pattern.indices, strict=True):
        for term, one, index in zip(*kind, strict=True):
            parts[one] = add_at(parts[one], index, term)
    return parts


def multiply(pattern: Pattern, kinds: list[Rows], parts: Parts) -> Parts:
    """The Hessian times a vector, without forming it."""
    terms = []
    for kind, touched, indices in zip(kinds, pattern.touched, pattern.indices, strict=True):
        steps = [take(parts[one], index) for one, index in zip(touched, indices, strict=True)]
        change = reduce(operator.add, map(apply, kind.jacobians, steps))
        terms.append([apply_transposed(jacobian, change) for jacobian in kind.jacobians])
        for s, blocks in enumerate(kind.second_order or ()):
            terms[-1][s] += reduce(operator.add, map(apply, blocks, steps))
    return summed(pattern, terms)
