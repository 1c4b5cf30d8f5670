"""Each column's own least squares fit to the basis: the inner half of variable projection.

For one column, A holds the weighted rows of the basis that it observes, and b its weighted
values. All columns are solved at once by modified Gram-Schmidt on [A b]. Normal equations would
square the condition number of A, which on the way to an optimum is often very large.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.core.problems.problem import Scalar
from jaxdescent.lowrank.arrays import short_sum
from jaxdescent.lowrank.panels import Panels

Basis = Float[Array, "m rank"]


class ColumnFits(NamedTuple):
    """A = QR, and the v that minimises ‖b − Av‖² + ridge·‖v‖²."""

    q: Float[Array, "panels rank height width"]
    errors: Float[Array, "panels height width"]  # b − Av
    coefficients: Float[Array, "tiles rank width"]  # v
    inverse: Float[Array, "tiles rank rank width"]  # R⁻¹, column by column
    null: Float[Array, "tiles rank rank width"]  # vectors that span the null space of A, or zeros


def fit_columns(panels: Panels, basis: Basis, ridge: Scalar | None) -> ColumnFits:
    sqrt_weights = panels.sqrt_weights[:, None]
    vectors = jnp.concatenate(
        [panels.from_rows(basis) * sqrt_weights, panels.values[:, None] * sqrt_weights], 1
    )
    return _orthogonalize(panels, vectors, ridge)


def _orthogonalize(
    panels: Panels, vectors: Float[Array, "panels rank+1 height width"], ridge: Scalar | None
) -> ColumnFits:
    rank, dtype = vectors.shape[1] - 1, vectors.dtype
    # Each vector as a combination of the columns of A. Times √ridge, these are the rows that a
    # ridge appends to A.
    identity = jnp.eye(rank + 1, rank, dtype=dtype)[None, :, :, None]
    combinations = jnp.broadcast_to(identity, (panels.tiles, rank + 1, rank, vectors.shape[-1]))
    # What is left of a vector is rounding if it is this small beside what was removed from it.
    rounding, removed = (16 * jnp.finfo(dtype).eps) ** 2, jnp.zeros_like(combinations[:, :, 0])
    # A column can use no more directions than it has entries.
    max_rank = panels.lengths()
    max_rank = max_rank if ridge is None else jnp.where(ridge > 0, rank, max_rank)

    def eliminate(carry: tuple, index: Array) -> tuple:
        vectors, combinations, removed, max_rank = carry
        pivot, combination = _slot(vectors, index), _slot(combinations, index)
        products = panels.tile_sums(short_sum(pivot * vectors, 2))
        if ridge is not None:
            products += ridge * short_sum(combination * combinations, 2)
        square = _slot(products, index)
        independent = (square > rounding * _slot(removed, index)) & (max_rank > 0)
        square = jnp.where(independent, square, 1)
        later = jnp.arange(rank + 1)[None, :, None] > index
        shares = jnp.where(independent & later, products / square, 0)
        vectors -= panels.from_tiles(shares)[:, :, None] * pivot
        combinations -= shares[:, :, None] * combination
        carry = (vectors, combinations, removed + shares * products, max_rank - independent)
        return carry, jnp.where(independent, lax.rsqrt(square), 0)

    start = (vectors, combinations, removed, max_rank[:, None])
    (vectors, combinations, *_), scales = lax.scan(eliminate, start, jnp.arange(rank))
    scales = scales.swapaxes(0, 1)
    q, inverse = vectors[:, :rank] * panels.from_tiles(scales), combinations[:, :rank] * scales
    errors, coefficients = vectors[:, rank], -combinations[:, rank]
    if dtype == jnp.float32:
        # Rounding leaves a part of the errors along Q, which is small beside b but not beside
        # the gradient near a minimum. Left in, it keeps the steps from ever settling.
        stray = panels.tile_sums(short_sum(q * errors[:, None], 2))
        if ridge is not None:
            stray -= ridge * short_sum(inverse * coefficients[:, None], 2)
        errors -= short_sum(q * panels.from_tiles(stray)[:, :, None], 1)
        coefficients += short_sum(inverse * stray[:, :, None], 1)
    null = jnp.where(scales == 0, combinations[:, :rank], 0)
    return ColumnFits(q, errors, coefficients, inverse, null)


def _slot(array: Array, index: Array) -> Array:
    return lax.dynamic_slice_in_dim(array, index, 1, axis=1, allow_negative_indices=False)


def shortest_coefficients(fits: ColumnFits) -> Float[Array, "columns rank"]:
    """A row for each column. Where many coefficients fit equally well, the shortest."""
    tiles, rank, width = fits.coefficients.shape
    vectors = jnp.concatenate([fits.null, fits.coefficients[:, None]], axis=1)
    vectors = jnp.moveaxis(vectors, 0, 2).reshape(1, rank + 1, rank, tiles * width)
    zero = jnp.zeros(1, jnp.int32)
    flat = Panels(zero[None], zero, vectors[:, 0], jnp.ones_like(vectors[:, 0]), zero, 1, 1)
    return _orthogonalize(flat, vectors, None).errors[0].T


def cost_of(fits: ColumnFits, ridge: Scalar | None) -> Scalar:
    squares = jnp.sum(fits.errors**2)
    return (squares if ridge is None else squares + ridge * jnp.sum(fits.coefficients**2)) / 2


def add_gradient(gradient: Basis, panels: Panels, fits: ColumnFits) -> Basis:
    coefficients = panels.from_tiles(fits.coefficients)[:, :, None]
    pulls = (panels.sqrt_weights * fits.errors)[:, None] * coefficients
    return panels.add_to_rows(gradient, -pulls)
