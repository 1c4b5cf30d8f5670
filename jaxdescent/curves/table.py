"""A table of simulated curves that covers the bounds, divided into regions as in Global SDM."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.core.linear.dense import Vector, nonzero
from jaxdescent.curves.curve import Curve
from jaxdescent.curves.linear import Linear

_EVEN, _GEOMETRIC, _ON_X = 16, 32, 16  # points of the three parts of a parameter's grid
_SETTINGS = 3  # of the other parameters, for each cell of that grid
_PASSES = 2
# This share of the rows is spread without regard to the curves, which may have been misjudged.
_BLIND = 0.2


class Design(NamedTuple):
    """The size of a search. Both counts of the table are powers of two."""

    linear: Linear
    rows: int
    regions: int
    starts: int


class Table(NamedTuple):
    """Row k is the curve offset[k] + Σᵢ cᵢ·columns[i, k]; each column's largest entry is 1."""

    parameters: Float[Array, "rows free"]  # with the linear ones at their values for c = 0
    offset: Float[Array, "rows points"] | None
    columns: Float[Array, "linear rows points"]
    sizes: Float[Array, "linear rows"]  # what the columns were divided by


def tabulate(curve: Curve, anchors: Float[Array, "2 free"], limits: list, design: Design) -> Table:
    """Curves for nonlinear parameters within their `limits`, closer where the shape changes."""
    linear, dtype, (origin, inside) = design.linear, anchors.dtype, anchors
    others = np.array([k for k in range(len(origin)) if k not in linear.places], int)
    directions = np.eye(len(origin), dtype=dtype)[list(linear.places)]

    def simulate(nonlinear: Vector) -> Table:
        point, sloped = origin.at[others].set(nonlinear), inside.at[others].set(nonlinear)
        columns = jax.vmap(lambda way: jax.jvp(curve, (sloped,), (way,))[1])(directions)
        sizes = nonzero(jnp.abs(_finite(columns)).max(axis=1))
        offset = None if linear.homogeneous else curve(point)
        return Table(point, offset, columns / sizes[:, None], sizes)

    nonlinear = jnp.zeros((design.rows, 0), dtype)
    if len(others):
        grids, shares, lengths = _spacing(simulate, curve.x, *jnp.array(limits).T)
        nonlinear = _quantiles(grids, shares, _stratified(lengths, design))
    return jax.vmap(simulate, out_axes=Table(0, 0, 1, 1))(nonlinear)  # type: ignore[arg-type]


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _spacing(
    simulate: Callable[[Vector], Table], x: list[Array], lower: Vector, upper: Vector
) -> tuple[Array, Array, Vector]:
    """For each parameter a grid, the share of the rows for each cell, and how much it matters.

    The share follows the distance that the curve moves across the cell, as Jeffreys's prior
    does. So a lifetime is spaced by ratios and a position evenly, in any units.
    """
    count, dtype = len(lower), lower.dtype
    grids = jax.vmap(_grid, (None, 0, 0))(x, lower, upper)
    widths, bounded = jnp.diff(grids), jnp.isfinite(upper - lower)[:, None]
    by_cell = _normalized((widths > 0).astype(dtype))
    blind = jnp.where(bounded, _normalized(widths), by_cell)
    # A short chord sees an oscillation that a whole cell would hide. With no bound, there would
    # be no end to that.
    chord = jnp.where(bounded, 1 / 8, 1).astype(dtype)
    starts = grids[:, :-1] + widths * (1 - chord) / 2
    ends = jnp.stack([starts, starts + chord * widths], axis=-1)
    settings = jnp.asarray(_even_points(_SETTINGS * widths.shape[1], count), dtype)

    def distance(setting: Vector, own: Array, pair: Array) -> Array:
        rows = jax.vmap(lambda value: simulate(jnp.where(own, value, setting)))(pair)
        curves = _finite(rows.columns)
        if rows.offset is not None:
            offset = _finite(rows.offset)
            curves = jnp.hstack([curves, (offset / nonzero(jnp.abs(offset).max()))[:, None]])
        squares = jnp.sum((curves[1] - curves[0]) ** 2, axis=1)
        return jnp.sqrt(jnp.sum(squares / nonzero(jnp.sum(curves**2, axis=(0, 2)))))

    def measure(_: int, carry: tuple) -> tuple:
        points = _quantiles(grids, carry[0], settings).reshape(-1, _SETTINGS, count)

        def of_parameter(given: tuple) -> Array:
            return jax.vmap(jax.vmap(distance, (0, None, None)), (0, None, 0))(points, *given)

        moves = jax.lax.map(of_parameter, (np.eye(count, dtype=bool), ends)).mean(axis=2) / chord
        return _normalized((1 - _BLIND) * _normalized(moves) + _BLIND * blind), moves.sum(axis=1)

    start = (blind + by_cell) / 2, jnp.zeros_like(lower)
    return grids, *jax.lax.fori_loop(0, _PASSES, measure, start)


def _normalized(weights: Array) -> Array:
    return weights / nonzero(weights.sum(axis=1, keepdims=True))


def _grid(x: list[Array], lower: Array, upper: Array) -> Vector:
    """Values between the bounds: even steps, even ratios, and the range of x.

    An open side ends a little past the scales of x, of its reciprocal and of 1.
    """
    dtype = lower.dtype
    arrays = [_finite(array) for array in x if array.dtype.kind == "f" and array.size > 1]
    array = arrays[0] if arrays else jnp.arange(2, dtype=dtype)
    first, last = array.min(), array.max()
    reach, step = nonzero(jnp.abs(array).max()), nonzero(last - first) / array.size
    limit = jnp.maximum(jnp.maximum(100, 100 * reach), 10 / step)
    low = jnp.where(jnp.isfinite(lower), lower, jnp.minimum(-limit, 100 * upper))
    high = jnp.where(jnp.isfinite(upper), upper, jnp.maximum(limit, 100 * lower))

    largest = nonzero(jnp.maximum(-low, high))
    least = jnp.minimum(jnp.minimum(1e-3 * largest, step / 10), 1e-2 / jnp.maximum(reach, 1))
    least = jnp.where(low > 0, low, jnp.where(high < 0, -high, least))
    ramp = np.linspace(0, 1, _GEOMETRIC, dtype=dtype)
    sizes = jnp.exp(jnp.log(least) * (1 - ramp) + jnp.log(largest) * ramp)
    alternating = np.resize(np.array([1, -1], dtype), _GEOMETRIC)
    signs = jnp.where(low >= 0, 1, jnp.where(high <= 0, -1, alternating))
    parts = jnp.linspace(low, high, _EVEN), signs * sizes, jnp.linspace(first, last, _ON_X)
    return jnp.sort(jnp.clip(jnp.concatenate(parts), low, high))


def _quantiles(grids: Array, shares: Array, places: Float[Array, "rows nonlinear"]) -> Array:
    def of_parameter(grid: Vector, share: Vector, place: Vector) -> Vector:
        before = jnp.cumsum(share) - share
        cell = jnp.sum(before[None, 1:] <= place[:, None], axis=1)
        part = jnp.clip((place - before[cell]) / nonzero(share[cell]), 0, 1)
        return grid[cell] + part * (grid[cell + 1] - grid[cell])

    return jax.vmap(of_parameter, (0, 0, 1), 1)(grids, shares, places)


def _stratified(lengths: Vector, design: Design) -> Float[Array, "rows nonlinear"]:
    """Points of the unit cube, region by region. Each halving cuts the side that matters most."""
    count, dtype = len(lengths), lengths.dtype
    region = np.arange(design.rows) // (design.rows // design.regions)
    corner, side = jnp.zeros((design.rows, count), dtype), jnp.ones(count, dtype)
    for bit in range(design.regions.bit_length() - 1):
        cut = np.arange(count) == jnp.argmax(lengths * side)
        side = jnp.where(cut, side / 2, side)
        corner += (region[:, None] >> bit & 1).astype(dtype) * jnp.where(cut, side, 0)[None]
    return corner + side[None] * _even_points(design.rows, count).astype(dtype)


def _even_points(count: int, dimensions: int) -> np.ndarray:
    """Roberts's sequence, of which any run of points covers the unit cube evenly."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] / ratio ** np.arange(1, dimensions + 1)) % 1
