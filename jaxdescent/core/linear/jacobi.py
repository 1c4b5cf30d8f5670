"""Decompositions of small matrices in plain loops, which unlike LAPACK's can join a kernel."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.runtime.trees import in_one_pass

_MOST_SWEEPS = 30


def orthogonalize(
    rows: Float[Array, "n m"],
) -> tuple[Float[Array, "n m"], Float[Array, "n n"]]:
    """Q·rows and Q, for the rotation Q that makes the rows orthogonal (Hestenes, 1958).

    The rows are then σᵢuᵢ in the SVD of their transpose, in no particular order, and Q is Vᵀ.
    """
    n, m = rows.shape
    if n == 1:
        return rows, jnp.ones((1, 1), rows.dtype)
    eps = float(jnp.finfo(rows.dtype).eps)
    first, second = (jnp.asarray(part, jnp.uint32) for part in np.triu_indices(n, 1))
    pairs = len(first)
    # A row that is only rounding error never settles, and need not.
    noise = (eps / 4) ** 2 * jnp.sum(rows * rows)

    def rotate(carry: tuple) -> tuple:
        count, settled, both = carry
        i, j = first[count % pairs], second[count % pairs]
        a, b = (lax.dynamic_index_in_dim(both, k, keepdims=False) for k in (i, j))
        aa, bb, ab = in_one_pass(a[:m] * a[:m], b[:m] * b[:m], a[:m] * b[:m])
        skew = (ab * ab > m * eps**2 * aa * bb) & (jnp.minimum(aa, bb) > noise)
        gap = bb - aa
        tangent = 2 * ab / (gap + jnp.where(gap < 0, -1, 1) * jnp.sqrt(gap * gap + 4 * ab * ab))
        tangent = jnp.where(skew, tangent, 0)
        cosine = 1 / jnp.sqrt(1 + tangent * tangent)
        a, b = lax.optimization_barrier((cosine * (a - tangent * b), cosine * (b + tangent * a)))
        both = lax.dynamic_update_index_in_dim(
            lax.dynamic_update_index_in_dim(both, a, i, 0), b, j, 0
        )
        return count + 1, jnp.where(skew, 0, settled + 1), both

    def unsettled(carry: tuple) -> Array:
        return (carry[1] < pairs) & (carry[0] < _MOST_SWEEPS * pairs)

    start = jnp.uint32(0), jnp.uint32(0), jnp.hstack([rows, np.eye(n, dtype=rows.dtype)])
    both = lax.while_loop(unsettled, rotate, start)[2]
    return both[:, :m], both[:, m:]


def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The eigenvalues of a symmetric matrix in no particular order, and its vectors as columns."""
    # Shifted to be positive definite, its singular vectors are its eigenvectors.
    shift = 2 * jnp.abs(matrix).sum(axis=1).max()
    vectors = orthogonalize(matrix + shift * np.eye(len(matrix), dtype=matrix.dtype))[1]
    return jnp.sum((vectors @ matrix) * vectors, axis=1), vectors.T


def orthonormal_rows(rows: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """An orthonormal basis of independent rows, by Gram-Schmidt; rows of zeros stay so."""

    def add(k: Array, basis: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, k, keepdims=False)
        for _ in range(2):  # twice is enough, as Kahan showed
            row -= (basis @ row) @ basis
        length = jnp.sqrt(row @ row)
        return lax.dynamic_update_index_in_dim(basis, row / jnp.where(length > 0, length, 1), k, 0)

    return lax.fori_loop(np.uint32(0), np.uint32(len(rows)), add, jnp.zeros_like(rows))
