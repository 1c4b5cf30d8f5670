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

_HEIGHT = 8
# The entries of one window, which with their factors should stay in the L2 cache.
_WINDOW_ENTRIES = 4096


class Panels(eqx.Module):
    """Unused slots have zero weight. The panels of a tile are adjacent."""

    rows: Int[Array, "panels height"]
    tile: Int[Array, " panels"]
    values: Float[Array, "panels height width"]
    roots: Float[Array, "panels height width"]  # square roots of the weights
    ends: Int[Array, " panels"]  # one past the last panel of the same tile; 0 if unused
    tiles: int = eqx.field(static=True)
    window: int = eqx.field(static=True)  # no tile has more panels than this

    def tile_sums(self, terms: Float[Array, "panels *rest"]) -> Float[Array, "tiles *rest"]:
        if self.tiles == 1:
            return terms.sum(axis=0, keepdims=True)
        sums = jnp.zeros((self.tiles, *terms.shape[1:]), terms.dtype)
        return sums.at[self.tile].add(terms, mode="promise_in_bounds")

    def lengths(self) -> Float[Array, "tiles width"]:
        """How many entries each column observes."""
        return self.tile_sums(short_sum((self.roots != 0).astype(self.roots.dtype), 1))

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
                jnp.where(whole[:, None, None], part.roots, 0),
                jnp.where(whole, part.ends - start, 0),
                size,
                size,
            )
            return start + part.ends.max(), add(total, part)

        return lax.while_loop(lambda carry: carry[0] < used, advance, (jnp.int32(0), total))[1]

    def undivided(self) -> "Panels":
        return dataclasses.replace(self, window=len(self.tile))


def short_sum(terms: Array, axis: int) -> Array:
    """A sum, written out if it is short: it then fuses with its terms, and stays on one thread."""
    length = terms.shape[axis]
    if length > 2 * _HEIGHT:
        return terms.sum(axis=axis)
    parts = [lax.index_in_dim(terms, index, axis, keepdims=False) for index in range(length)]
    return sum(parts[1:], parts[0])


def take(table: Array, indices: Int[Array, "*shape"]) -> Array:
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def as_one_panel(values: Float[Array, "n m"], roots: Float[Array, "n m"]) -> Panels:
    """A dense matrix as it stands, its columns in their order."""
    rows, one = jnp.arange(values.shape[1], dtype=jnp.int32), jnp.ones(1, jnp.int32)
    return Panels(rows[None], one - 1, values.T[None], roots.T[None], one, 1, 1)


def pack_dense(values: Float[Array, "n m"], roots: Float[Array, "n m"]) -> Panels:
    """Tiles of columns that begin and end alike, and so tend to observe the same rows."""
    n, m = values.shape
    width = min(n, 16 if n < 1024 else 32 if n < 8192 else 64)
    tiles, depth = -(-n // width), -(-m // _HEIGHT)
    padding = ((0, tiles * width - n), (0, depth * _HEIGHT - m))
    values, roots = jnp.pad(values, padding), jnp.pad(roots, padding)

    seen, place = roots != 0, jnp.arange(depth * _HEIGHT, dtype=jnp.int32)[None]
    first, last = jnp.where(seen, place, m).min(axis=1), jnp.where(seen, place, 0).max(axis=1)
    columns = jnp.lexsort((last, first)).reshape(tiles, width)
    active = take(seen, columns).any(axis=1)
    active_first = jnp.argsort(~active, axis=1).astype(jnp.int32).reshape(tiles, depth, _HEIGHT)

    window = max(2 * depth, _WINDOW_ENTRIES // (_HEIGHT * width))
    depths = -(-active.sum(axis=1, dtype=jnp.int32) // _HEIGHT)
    tile, level, ends, window = _stack(depths, tiles * depth, window)
    rows = active_first[tile, jnp.minimum(level, depth - 1)]
    slots = (take(columns, tile)[:, None, :], rows[:, :, None])
    roots = jnp.where(ends[:, None, None] > 0, roots[slots], 0)
    return Panels(jnp.minimum(rows, m - 1), tile, values[slots], roots, ends, tiles, window)


def pack_sparse(
    rows: Int[Array, " count"],
    columns: Int[Array, " count"],
    values: Float[Array, " count"],
    roots: Float[Array, " count"],
    shape: tuple[int, int],
) -> Panels:
    """Tile j is column j, however uneven the columns are. Entries come sorted by column."""
    (m, n), count = shape, len(rows)
    height = _HEIGHT if count < 48 * n else 2 * _HEIGHT
    # Entries past the last column are padding.
    lengths = jnp.zeros(n, jnp.int32).at[columns].add(1, mode="drop")
    starts = jnp.cumsum(lengths) - lengths
    window = max(2 * -(-m // height), _WINDOW_ENTRIES // height)
    depths = jnp.maximum(-(-lengths // height), 1)
    tile, level, ends, window = _stack(depths, count // height + n, window)
    offset = level[:, None] * height + jnp.arange(height, dtype=jnp.int32)[None]
    entry = jnp.minimum(starts[tile][:, None] + offset, count - 1)
    roots = jnp.where(offset < lengths[tile][:, None], roots[entry], 0)
    return Panels(rows[entry], tile, values[entry][..., None], roots[..., None], ends, n, window)


def _stack(depths: Int[Array, " tiles"], most: int, window: int) -> tuple[Array, Array, Array, int]:
    """Each panel's tile, its place in that tile and the tile's end; and the window's length."""
    # With room for one window past the end, the last one can start anywhere.
    capacity = most if most <= window else most + window
    stops, panel = jnp.cumsum(depths, dtype=jnp.int32), jnp.arange(capacity, dtype=jnp.int32)
    tile = jnp.minimum(jnp.searchsorted(stops, panel, side="right"), len(depths) - 1)
    ends = jnp.where(panel < stops[-1], stops[tile], 0)
    return tile.astype(jnp.int32), panel - (stops - depths)[tile], ends, min(window, capacity)
