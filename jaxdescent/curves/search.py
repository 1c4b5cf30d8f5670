"""Starts for a global search: the rows of a table of simulated curves that best match the data."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool, Float, PyTree

from jaxdescent.core.linear.dense import nonzero
from jaxdescent.curves.curve import Curve
from jaxdescent.curves.linear import Linear, solve_in_box
from jaxdescent.curves.noise import Points
from jaxdescent.curves.table import Design, Table, tabulate

_TABLE_ENTRIES, _CACHED = 2**24, 2**17
_REWEIGHTINGS = 2

Starts = Float[Array, "starts free"]


class _Products(NamedTuple):
    """What a weighted linear fit needs of each row, so that a matrix product gives it for all."""

    table: Table
    gram: dict[tuple[int, int], Float[Array, "points rows"]]
    vectors: list[Float[Array, "points rows"]]  # the columns, and then the offset
    undefined: Bool[Array, " rows"]


def design_search(linear: Linear, nonlinear: int, points: int, starts: int | None) -> Design:
    """A table and a number of starts that grow with the number of nonlinear parameters."""
    if not nonlinear:
        return Design(linear, 1, 1, 1)
    usual = min(max(2 * nonlinear - 1, 3), 7)
    starts = starts or usual
    rows = 128 << min(nonlinear, 5) << (-(-starts // usual) - 1).bit_length()
    regions = max(32 if nonlinear == 1 else 64, 2 << (starts - 1).bit_length())
    affordable = _TABLE_ENTRIES // (points * (len(linear.places) + 1) ** 2)
    rows = max(min(rows, 1 << max(affordable, 1).bit_length()), regions)
    return Design(linear, rows, regions, starts)


def find_starts(
    curve: Curve,
    anchors: Float[Array, "2 free"],
    limits: list[tuple[Array, Array]],
    y: Points,
    weights: Points,
    design: Design,
    robust: bool,
) -> Starts:
    """The best row of each of the best regions, for squared residuals with these `weights`.

    Under `vmap`, members share a table if they share the curve and its nonlinear `limits`.
    """
    linear = [limits[k] for k in design.linear.places]
    nonlinear = [pair for k, pair in enumerate(limits) if k not in design.linear.places]

    def prepare(*context: Any) -> _Products:
        return _products(tabulate(*context, design=design))

    def rank(products: _Products, data: tuple) -> Starts:
        return _rank(products, *data, design=design, robust=robust)

    @custom_vmap
    def search(context: tuple, data: tuple) -> Starts:
        return rank(prepare(*context), data)

    @search.def_vmap
    def _(size: int, batched: list, context: tuple, data: tuple) -> tuple[Starts, bool]:
        own, common = eqx.partition((context, data), tuple(batched))
        # A few members at a time, so that what is made for them stays in cache.
        entries = design.rows * (len(design.linear.places) + 1) ** 2
        if any(jax.tree.leaves(batched[0])):
            entries, shared = entries * len(y), None
        else:
            shared = prepare(*context)

        @sequential_vmap
        def in_turn(own: tuple, common: tuple, shared: _Products | None) -> Starts:
            def of_member(row: tuple) -> Starts:
                context, data = eqx.combine(row, common)
                return rank(prepare(*context) if shared is None else shared, data)

            return _map(of_member, own, size, 1 << max(_CACHED // entries, 1).bit_length() - 1)

        return in_turn(own, common, shared), True

    return search(*lax.stop_gradient(((curve, anchors, nonlinear), (linear, y, weights))))


def _map(function: Callable, rows: PyTree, count: int, lanes: int) -> Starts:
    """As `lax.map`, which would compile `function` a second time for a remainder."""
    lanes = min(lanes, count)
    members = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
    results = lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[members], rows))
    return results.reshape(-1, *results.shape[2:])[:count]


def _products(table: Table) -> _Products:
    vectors = [part.T for part in (*table.columns, table.offset) if part is not None]
    # A row is as good as undefined where its squares would overflow.
    largest = float(jnp.finfo(table.parameters.dtype).max) ** 0.4
    defined = jnp.stack([jnp.abs(vector) < largest for vector in vectors]).all(axis=0)
    vectors = [jnp.where(defined, vector, 0) for vector in vectors]
    pairs = combinations_with_replacement(range(len(vectors)), 2)
    gram = {(i, j): vectors[i] * vectors[j] for i, j in pairs}
    # A point at which no row is defined, such as the logarithm of zero, is one that is masked.
    undefined = (~defined & defined.any(axis=1, keepdims=True)).any(axis=0)
    return _Products(table, gram, vectors, undefined)


def _rank(
    products: _Products,
    limits: list[tuple[Array, Array]],
    y: Points,
    weights: Points,
    design: Design,
    robust: bool,
) -> Starts:
    table, places = products.table, design.linear.places
    count, origin = len(places), table.parameters[0]

    def match(weights: Points) -> tuple[Float[Array, " rows"], list[Array]]:
        weighted = weights * y
        gram = {pair: weights @ matrix for pair, matrix in products.gram.items()}
        right = [weighted @ vector for vector in products.vectors]
        squares = jnp.sum(weighted * y)
        if table.offset is not None:
            squares += gram[count, count] - 2 * right[count]
            right = [right[k] - gram[k, count] for k in range(count)]
        sides = [
            [(limits[k][end] - origin[p]) * table.sizes[k] for k, p in enumerate(places)]
            for end in (0, 1)
        ]
        c, fall = solve_in_box({p: g for p, g in gram.items() if p[1] < count}, right, *sides)
        squares += fall
        return jnp.where(jnp.isfinite(squares) & ~products.undefined, squares, jnp.inf), c

    def reweighted(_: int, current: Points) -> Points:
        squares, c = match(current)
        row = jnp.argmin(squares)
        factors = [*(entry[row] for entry in c), 1]
        values = sum(
            f * vector[:, row] for f, vector in zip(factors, products.vectors, strict=False)
        )
        errors = weights * (values - y) ** 2
        typical = jnp.nanmedian(jnp.where(weights > 0, errors, jnp.nan))
        return weights / (1 + errors / nonzero(9 * typical))

    squares, c = match(lax.fori_loop(0, _REWEIGHTINGS, reweighted, weights) if robust else weights)
    by_region = squares.reshape(design.regions, -1)
    least, regions = by_region.min(axis=1), []
    for _ in range(design.starts):
        regions.append(jnp.argmin(least))
        least = jnp.where(np.arange(design.regions) == regions[-1], jnp.inf, least)
    chosen = jnp.stack(regions)
    rows = chosen * by_region.shape[1] + jnp.argmin(by_region[chosen], axis=1)
    columns = list(table.parameters[rows].T)
    for k, place in enumerate(places):
        columns[place] += c[k][rows] / table.sizes[k, rows]
    return jnp.stack(columns, axis=1)
