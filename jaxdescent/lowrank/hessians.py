"""The curvature of the projection cost, as a matrix or as products, from the observed entries.

Take a column with projector P = QQᵀ, errors e, coefficients v, S = (AᵀA)⁻¹ and F = AS. It adds
to the Hessian's entry for basis elements (i, a) and (l, b), times the square roots of both weights,

    kaufman        (I − P)ᵢₗ vₐ v_b
    gauss_newton   (I − P)ᵢₗ vₐ v_b + eᵢ eₗ Sₐ_b
    exact          (I − P)ᵢₗ vₐ v_b − eᵢ eₗ Sₐ_b + Fᵢ_b eₗ vₐ + Fₗₐ eᵢ v_b

A term is a matrix over (i, l) times one over (a, b), so its sum over a tile is a matrix product.
"""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.lowrank.arrays import short_sum, take
from jaxdescent.lowrank.columns import Basis, ColumnFits
from jaxdescent.lowrank.panels import Panels

HessianKind = Literal["kaufman", "gauss_newton", "exact"]
KINDS = ("kaufman", "gauss_newton", "exact")
Grams = Float[Array, "rank m rank"]
# The numbers in the largest array that a batch of panel pairs makes.
_BATCH_NUMBERS = 16384


def _pairs_of_ranks(rank: int, kind: HessianKind) -> tuple[np.ndarray, np.ndarray]:
    """The (a, b) that are stored. Both Gauss-Newton matrices are symmetric in a and b alone."""
    a, b = np.indices((rank, rank)).reshape(2, -1) if kind == "exact" else np.triu_indices(rank)
    return a, b


def empty_blocks(basis: Basis, kind: HessianKind) -> Float[Array, "m*m stored"]:
    m, rank = basis.shape
    return jnp.zeros((m * m, len(_pairs_of_ranks(rank, kind)[0])), basis.dtype)


def add_blocks(
    blocks: Float[Array, "m*m stored"], panels: Panels, fits: ColumnFits, m: int, kind: HessianKind
) -> Float[Array, "m*m stored"]:
    """Add the terms of these columns, for each unordered pair of panels within a tile."""
    _, rank, height, width = fits.q.shape
    a, b = _pairs_of_ranks(rank, kind)
    q, errors = fits.q * panels.sqrt_weights[:, None], fits.errors * panels.sqrt_weights
    outer = fits.coefficients[:, a] * fits.coefficients[:, b]
    covariance = short_sum(fits.inverse[:, :, a] * fits.inverse[:, :, b], 1)
    crossing = _crossing(panels, fits, q, errors) if kind == "exact" else None

    index = jnp.arange(len(panels.tile), dtype=jnp.int32)
    stops = jnp.cumsum(jnp.maximum(panels.ends - index, 0), dtype=jnp.int32)
    size = max(1, _BATCH_NUMBERS // (height**2 * max(width, len(a))))
    search = "compare_all" if len(index) <= 64 else "scan"

    def add_batch(batch: Array, blocks: Array) -> Array:
        pair = batch * size + jnp.arange(size, dtype=jnp.int32)
        real, pair = pair < stops[-1], jnp.minimum(pair, stops[-1] - 1)
        one = jnp.searchsorted(stops, pair, side="right", method=search)
        other = take(panels.ends, one) - (take(stops, one) - pair)
        tile = take(panels.tile, one)

        def over_tile(by_rows: Array, by_ranks: Array) -> Array:
            by_rows = by_rows.reshape(size, height**2, width)
            return jnp.einsum("pxt,pst->pxs", by_rows, take(by_ranks, tile))

        projector = short_sum(take(q, one)[:, :, :, None] * take(q, other)[:, :, None], 1)
        diagonal = (one == other)[:, None, None] & jnp.eye(height, dtype=bool)[None]
        identity = jnp.where(
            diagonal[..., None], take(panels.sqrt_weights, one)[:, :, None] ** 2, 0
        )
        terms = over_tile(identity - projector, outer)
        if kind != "kaufman":
            second = take(errors, one)[:, :, None] * take(errors, other)[:, None]
            terms += (-1 if kind == "exact" else 1) * over_tile(second, covariance)
        if crossing is not None:
            halves = take(crossing[0], one), take(crossing[1], other)
            terms += jnp.einsum("pbit,palt->pilab", *halves).reshape(terms.shape)
        # The transpose is added at the end, which counts a panel paired with itself twice.
        share = jnp.where(real, jnp.where(one == other, 0.5, 1), 0).astype(terms.dtype)
        places = take(panels.rows, one)[:, :, None] * m + take(panels.rows, other)[:, None]
        terms = (share[:, None, None] * terms).reshape(-1, len(a))
        return blocks.at[places.ravel()].add(terms, mode="promise_in_bounds")

    return lax.fori_loop(jnp.int32(0), -(-stops[-1] // size), add_batch, blocks)


def _crossing(panels: Panels, fits: ColumnFits, q: Array, errors: Array) -> tuple[Array, Array]:
    """[F, ev] and [ev, F], whose product is the last two terms of the exact Hessian."""
    f = jnp.sum(q[:, :, None] * panels.from_tiles(fits.inverse)[:, :, :, None], axis=1)
    ev = errors[:, None] * panels.from_tiles(fits.coefficients)[:, :, None]
    return jnp.concatenate([f, ev], axis=3), jnp.concatenate([ev, f], axis=3)


def as_hessian(
    blocks: Float[Array, "m*m stored"], basis: Basis, kind: HessianKind
) -> Float[Array, "m rank m rank"]:
    m, rank = basis.shape
    a, b = _pairs_of_ranks(rank, kind)
    place = np.zeros((rank, rank), np.int32)
    place[b, a] = np.arange(len(a))
    place[a, b] = np.arange(len(a))
    half = blocks.reshape(m, m, -1)
    whole = half + half.swapaxes(0, 1)[:, :, place[b, a]]
    return whole[:, :, place].swapaxes(1, 2)


def multiply(panels: Panels, fits: ColumnFits, step: Basis, kind: HessianKind) -> Basis:
    """The Hessian times `step`, in time linear in the observed entries."""

    def by_column(terms: Array) -> Array:
        return panels.tile_sums(short_sum(terms, 2))

    def by_entry(table: Array) -> Array:
        return panels.from_tiles(table)[:, :, None]

    coefficients, moved = by_entry(fits.coefficients), panels.from_rows(step)
    errors = (fits.errors * panels.sqrt_weights)[:, None]
    change = (short_sum(moved * coefficients, 1) * panels.sqrt_weights)[:, None]
    absorbed, second = by_column(fits.q * change), 0
    if kind != "kaufman":
        turned = short_sum(fits.inverse * by_column(moved * errors)[:, None], 2)
        if kind == "exact":
            absorbed = turned = absorbed - turned
        second = errors * by_entry(short_sum(fits.inverse * turned[:, :, None], 1))
    left_over = change - short_sum(fits.q * by_entry(absorbed), 1)[:, None]
    terms = left_over * panels.sqrt_weights[:, None] * coefficients + second
    return panels.add_to_rows(jnp.zeros_like(step), terms)


def diagonal_blocks(panels: Panels, fits: ColumnFits, basis: Basis) -> Float[Array, "m rank rank"]:
    """Each row's own block of Kaufman's matrix."""
    shares = jnp.maximum(1 - short_sum(fits.q**2, 1), 0)
    return add_grams(empty_grams(basis), panels, fits, shares).swapaxes(0, 1)


def empty_grams(basis: Basis) -> Grams:
    return jnp.zeros((basis.shape[1], *basis.shape), basis.dtype)


def add_grams(grams: Grams, panels: Panels, fits: ColumnFits, shares: Array | float) -> Grams:
    """Add Σ share·w·vvᵀ over the entries of each row."""
    coefficients, weights = panels.from_tiles(fits.coefficients), shares * panels.sqrt_weights**2

    def add_one_row_of_each(a: Array, grams: Grams) -> Grams:
        products = coefficients * coefficients[:, a, None]
        return panels.add_to_rows(grams, products[:, :, None] * weights[:, None], a)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(grams)), add_one_row_of_each, grams)
