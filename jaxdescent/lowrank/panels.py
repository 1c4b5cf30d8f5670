"""The observed entries, packed so that work on them is dense and little of it is wasted.

Columns are grouped into tiles, and the rows that a tile observes are cut into panels of equal
height. The shapes of the arrays follow from the shape of the input alone, so a new mask needs
no new compilation; loops stop at the last panel in use, so missing entries cost nothing.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxdescent.lowrank.arrays import module_of, segment_sum, short_sum, take

_HEIGHT = 8
# The entries of one window, which with their factors should stay in the L2 cache.
_WINDOW_ENTRIES = 4096


class Panels(eqx.Module):
    """Unused slots have zero weight. The panels of a tile are adjacent."""

    rows: Int[Array, "panels height"]
    tile: Int[Array, " panels"]
    values: Float[Array, "panels height width"]
    sqrt_weights: Float[Array, "panels height width"]
    ends: Int[Array, " panels"]  # one past the last panel of the same tile; 0 if unused
    tiles: int = eqx.field(static=True)
    window: int = eqx.field(static=True)  # no tile has more panels than this

    def tile_sums(self, terms: Float[Array, "panels *rest"]) -> Float[Array, "tiles *rest"]:
        if self.tiles == 1:
            return terms.sum(axis=0, keepdims=True)
        return segment_sum(terms, self.tile, self.tiles, "promise_in_bounds")

    def lengths(self) -> Float[Array, "tiles width"]:
        """How many entries each column observes."""
        return self.tile_sums(
            short_sum((self.sqrt_weights != 0).astype(self.sqrt_weights.dtype), 1)
        )

    def from_tiles(self, table: Float[Array, "tiles *rest"]) -> Float[Array, "panels *rest"]:
        return table if self.tiles == len(self.tile) == 1 else take(table, self.tile)

    def add_to_rows(
        self,
        table: Float[Array, "*lead m k"],
        terms: Float[Array, "panels k height width"],
        *lead: Array,
    ) -> Float[Array, "*lead m k"]:
        terms = short_sum(terms, 3).swapaxes(1, 2)
        return table.at[*lead, self.rows].add(terms, mode="promise_in_bounds")

    def from_rows(self, table: Float[Array, "m k"]) -> Float[Array, "panels k height 1"]:
        return take(table, self.rows).swapaxes(1, 2)[..., None]

    def fold(self, add: Callable[[PyTree, "Panels"], PyTree], total: PyTree) -> PyTree:
        """Pass `total` through `add(total, part)` for cache-sized parts made of whole tiles.

        Reverse-mode derivatives need a single part: see `undivided`.
        """
        size, used = self.window, self.ends.max()
        if size >= len(self.tile):
            return add(total, self)

        def advance(carry: tuple) -> tuple:
            start, total = carry
            part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), self)
            # A tile that the window cuts short is left for the next one.
            whole = (part.ends > 0) & (part.ends <= start + size)
            part = Panels(
                part.rows,
                jnp.where(whole, part.tile - part.tile[0], 0),
                part.values,
                jnp.where(whole[:, None, None], part.sqrt_weights, 0),
                jnp.where(whole, part.ends - start, 0),
                size,
                size,
            )
            return start + part.ends.max(), add(total, part)

        return lax.while_loop(lambda carry: carry[0] < used, advance, (jnp.int32(0), total))[1]

    def undivided(self) -> "Panels":
        return dataclasses.replace(self, window=len(self.tile))


def as_one_panel(values: Float[Array, "n m"], sqrt_weights: Float[Array, "n m"]) -> Panels:
    """A dense matrix as it stands, its columns in their order."""
    rows, one = jnp.arange(values.shape[1], dtype=jnp.int32), jnp.ones(1, jnp.int32)
    return Panels(rows[None], one - 1, values.T[None], sqrt_weights.T[None], one, 1, 1)


def pack_dense(values: Float[Array, "n m"], sqrt_weights: Float[Array, "n m"]) -> Panels:
    """Tiles of columns that begin and end alike, and so tend to observe the same rows."""
    xp, (n, m) = module_of(values, sqrt_weights), values.shape
    width = min(n, 16 if n < 1024 else 32 if n < 8192 else 64)
    tiles, depth = -(-n // width), -(-m // _HEIGHT)
    padding = ((0, tiles * width - n), (0, depth * _HEIGHT - m))
    values, sqrt_weights = xp.pad(values, padding), xp.pad(sqrt_weights, padding)

    seen, place = sqrt_weights != 0, xp.arange(depth * _HEIGHT, dtype=xp.int32)[None]
    first, last = xp.where(seen, place, m).min(axis=1), xp.where(seen, place, 0).max(axis=1)
    columns = xp.lexsort((last, first)).reshape(tiles, width)
    active = take(seen, columns).any(axis=1)
    active_first = xp.argsort(~active, axis=1, stable=True).astype(xp.int32)
    active_first = active_first.reshape(tiles, depth, _HEIGHT)

    window = max(2 * depth, _WINDOW_ENTRIES // (_HEIGHT * width))
    depths = -(-active.sum(axis=1, dtype=xp.int32) // _HEIGHT)
    tile, level, ends, window = _stack(depths, tiles * depth, window)
    rows = active_first[tile, xp.minimum(level, depth - 1)]
    slots = (take(columns, tile)[:, None, :], rows[:, :, None])
    sqrt_weights = xp.where(ends[:, None, None] > 0, sqrt_weights[slots], 0)
    return Panels(xp.minimum(rows, m - 1), tile, values[slots], sqrt_weights, ends, tiles, window)


def pack_sparse(
    rows: Int[Array, " count"],
    columns: Int[Array, " count"],
    values: Float[Array, " count"],
    sqrt_weights: Float[Array, " count"],
    shape: tuple[int, int],
) -> Panels:
    """Tile j is column j, however uneven the columns are. Entries come sorted by column."""
    xp, (m, n), count = module_of(rows, columns, values, sqrt_weights), shape, len(rows)
    height = _HEIGHT if count < 48 * n else 2 * _HEIGHT
    # Entries past the last column are padding.
    lengths = segment_sum(xp.ones(count, xp.int32), columns, n, "drop")
    starts = xp.cumsum(lengths) - lengths
    window = max(2 * -(-m // height), _WINDOW_ENTRIES // height)
    depths = xp.maximum(-(-lengths // height), 1)
    tile, level, ends, window = _stack(depths, count // height + n, window)
    offset = level[:, None] * height + xp.arange(height, dtype=xp.int32)[None]
    entry = xp.minimum(starts[tile][:, None] + offset, count - 1)
    sqrt_weights = xp.where(offset < lengths[tile][:, None], sqrt_weights[entry], 0)
    return Panels(
        rows[entry], tile, values[entry][..., None], sqrt_weights[..., None], ends, n, window
    )


def _stack(depths: Int[Array, " tiles"], most: int, window: int) -> tuple[Array, Array, Array, int]:
    """Each panel's tile, its place in that tile and the tile's end; and the window's length."""
    # With room for one window past the end, the last one can start anywhere.
    xp, capacity = module_of(depths), most if most <= window else most + window
    stops, panel = xp.cumsum(depths, dtype=xp.int32), xp.arange(capacity, dtype=xp.int32)
    tile = xp.minimum(xp.searchsorted(stops, panel, side="right"), len(depths) - 1)
    ends = xp.where(panel < stops[-1], stops[tile], 0)
    return tile.astype(xp.int32), panel - (stops - depths)[tile], ends, min(window, capacity)
