"""A matrix's observed entries, dense or sparse, with its columns divided among devices."""

import abc
import dataclasses

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.lowrank.arrays import module_of, segment_sum, take
from jaxdescent.lowrank.panels import Panels, as_one_panel, pack_dense, pack_sparse
from jaxdescent.runtime.inputs import array_module, is_traced
from jaxdescent.runtime.sharding import on_each_device, round_up, spread


class Observations(eqx.Module):
    """Where the weight is zero, so is the value. Devices split the first axis of every array."""

    values: Float[Array, "..."]
    weights: Float[Array, "..."]
    shape: tuple[int, int] = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True, default=None, kw_only=True)

    @abc.abstractmethod
    def transposed(self) -> "Observations": ...

    @abc.abstractmethod
    def _divided(self, mesh: Mesh | None) -> "Observations":
        """In the order that `panels` needs, and padded so that the devices have equal parts."""

    @abc.abstractmethod
    def _pack(self, sqrt_weights: Array, in_order: bool) -> Panels:
        """One device's part."""

    @abc.abstractmethod
    def counts(self) -> tuple[Int[Array, " m"], Int[Array, " padded"]]:
        """How many entries each row and each column observes."""

    @abc.abstractmethod
    def _by_entry(self, flags: Bool[Array, " padded"]) -> Array:
        """Each entry's column's flag."""

    @property
    def padded_columns(self) -> int:
        return round_up(self.shape[1], self.mesh)

    def astype(self, dtype: np.dtype) -> "Observations":
        values, weights = self.values.astype(dtype), self.weights.astype(dtype)
        return dataclasses.replace(self, values=values, weights=weights)

    def sharded(self, mesh: Mesh | None) -> "Observations":
        """Ready for `panels`, with a range of columns on each device."""
        divided = dataclasses.replace(self._divided(mesh), mesh=mesh)
        return divided if is_traced(divided) else spread(divided, mesh)

    def only_columns(self, kept: Bool[Array, " padded"]) -> "Observations":
        weights = module_of(self).where(self._by_entry(kept), self.weights, 0)
        return dataclasses.replace(self, weights=weights)

    def panels(self, in_order: bool) -> Panels:
        """Packed for speed, or `in_order`: columns as they stand, in one differentiable piece."""

        def pack(part: "Observations") -> Panels:
            xp, seen = module_of(part), part.weights != 0
            sqrt_weights = xp.where(seen, xp.sqrt(xp.where(seen, part.weights, 1)), 0)
            panels = part._pack(sqrt_weights, in_order)
            return panels.undivided() if in_order else panels

        return on_each_device(self.mesh, pack, self)


class Dense(Observations):
    """`values` and `weights` have a row for each column of the matrix."""

    def transposed(self) -> "Dense":
        return Dense(self.values.T, self.weights.T, (self.shape[1], self.shape[0]))

    def _divided(self, mesh: Mesh | None) -> "Dense":
        spare = round_up(self.shape[1], mesh) - self.shape[1]
        return jax.tree.map(lambda a: array_module(a).pad(a, ((0, spare), (0, 0))), self)

    def _pack(self, sqrt_weights: Array, in_order: bool) -> Panels:
        return (as_one_panel if in_order else pack_dense)(self.values, sqrt_weights)

    def counts(self) -> tuple[Array, Array]:
        seen = self.weights != 0
        return seen.sum(axis=0), seen.sum(axis=1)

    def _by_entry(self, flags: Array) -> Array:
        return flags[:, None]


class Sparse(Observations):
    rows: Int[Array, " count"]
    columns: Int[Array, " count"]  # padding lies past the last column

    def transposed(self) -> "Sparse":
        return Sparse(
            self.values, self.weights, (self.shape[1], self.shape[0]), self.columns, self.rows
        )

    def _divided(self, mesh: Mesh | None) -> "Sparse":
        xp = array_module(self.columns)
        order = xp.argsort(self.columns, stable=True)
        real, padded = xp.ones(len(order), bool), round_up(self.shape[1], mesh)
        if mesh is not None:
            if xp is not np:
                raise TypeError(
                    "with a mesh, the rows and columns of a sparse matrix must be known: "
                    "close over them instead of passing them through jit or vmap"
                )
            edges = np.searchsorted(self.columns[order], np.linspace(0, padded, mesh.size + 1))
            # Rounded up, so that a similar pattern needs no new compilation.
            longest = min(len(order), bucketed(int(np.diff(edges).max())))
            places = edges[:-1, None] + np.arange(longest)[None]
            real = (places < edges[1:, None]).ravel()
            order = order[np.where(real, places.ravel(), 0)]

        def taken(array: Array, padding: int) -> Array:
            own = array_module(array, order)
            return own.where(real, own.asarray(array)[order], padding)

        values, weights, rows = (taken(a, 0) for a in (self.values, self.weights, self.rows))
        return Sparse(values, weights, self.shape, rows, taken(self.columns, padded))

    def _pack(self, sqrt_weights: Array, in_order: bool) -> Panels:
        n = self.padded_columns // (1 if self.mesh is None else self.mesh.size)
        xp = module_of(self)
        columns = xp.where(self.columns < self.shape[1], self.columns % n, n)
        rows = xp.minimum(self.rows, self.shape[0] - 1)
        return pack_sparse(rows, columns, self.values, sqrt_weights, (self.shape[0], n))

    def counts(self) -> tuple[Array, Array]:
        seen = (self.weights != 0).astype(np.int32)
        by_row = segment_sum(seen, self.rows, self.shape[0], "drop")
        return by_row, segment_sum(seen, self.columns, self.padded_columns, "drop")

    def _by_entry(self, flags: Array) -> Array:
        return take(flags, module_of(self).minimum(self.columns, len(flags) - 1))


def bucketed(count: int) -> int:
    """`count`, rounded up to one of four lengths in each doubling."""
    unit = 1 << max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit
