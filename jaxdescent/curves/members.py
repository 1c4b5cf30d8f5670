"""The arguments of a batch of fits, each of which may be shared or differ by member."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from jaxdescent.runtime.inputs import as_array, is_traced

Shape = tuple[int, ...]
Indices = Int[np.ndarray, " members"]

_ROWS_AT_ONCE = 2**14


def broadcasts(shape: Shape, to: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(own in (1, other) for own, other in pairs)


class Field:
    """An array whose last `rank` axes belong to one member, and whose others span the batch.

    It is read by rows and converted as it is read, so a memory map is never copied whole.
    """

    def __init__(self, name: str, array: Any, rank: int, batch: Shape, dtype: Any) -> None:
        split = max(array.ndim - rank, 0)
        self.name, self.array, self.batch, self.dtype = name, array, batch, np.dtype(dtype)
        self.leading, self.shape = array.shape[:split], array.shape[split:]
        self.varies = math.prod(self.leading) != 1
        if not broadcasts(self.leading, batch):
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast to {batch + self.shape}"
                f": the members of y have shape {batch}. Add axes of length 1 where it is shared"
            )

    def rows(self, members: Indices | int) -> Any:
        """The values for these flat indices into the batch."""
        if not self.varies:
            return self._converted(self.array.reshape(self.shape))
        places = np.unravel_index(members, self.batch)[-len(self.leading) :]
        pairs = zip(places, self.leading, strict=True)
        return self._converted(self.array[tuple(p * (size > 1) for p, size in pairs)])

    def whole(self) -> Any:
        """The values for all members, along one axis if they vary. For traced calls."""
        if not self.varies:
            return self.rows(0)
        spread = jnp.broadcast_to(self._converted(self.array), self.batch + self.shape)
        return spread.reshape(math.prod(self.batch), *self.shape)

    def _converted(self, array: Any) -> Any:
        if not is_traced(array):
            array = as_array(self.name, array, missing=True, narrowed=False)
        return array.astype(self.dtype, copy=False)


def take(fields: PyTree, members: Indices, alike: frozenset[Field] = frozenset()) -> tuple:
    """(what each of `members` has of its own, what they share), for `equinox.combine`.

    The fields in `alike` are known to be the same for all of these members.
    """

    def is_own(field: Field) -> bool:
        return field.varies and field not in alike

    own = jax.tree.map(lambda field: field.rows(members) if is_own(field) else None, fields)
    common = jax.tree.map(lambda f: None if is_own(f) else f.rows(int(members[0])), fields)
    return own, common


def take_all(fields: PyTree) -> tuple:
    """As `take`, for every member of a traced call."""
    own = jax.tree.map(lambda field: field.whole() if field.varies else None, fields)
    return own, jax.tree.map(lambda field: None if field.varies else field.whole(), fields)


def map_members(function: Callable, own: PyTree, common: PyTree) -> PyTree:
    """`function(member)` for each member that `own` has a row for; once, if it is empty."""
    if not jax.tree.leaves(own):
        return jax.tree.map(lambda leaf: leaf[None], function(common))
    return jax.vmap(lambda row: function(eqx.combine(row, common)))(own)


def group(fields: list[Field], members: Indices, most: int) -> list[Indices] | None:
    """`members` in groups within which all `fields` are equal; None if that takes over `most`."""
    fields = [field for field in fields if field.varies]
    if not fields:
        return [members]
    known: dict[bytes, int] = {}
    labels = np.empty(len(members), np.int32)
    for start in range(0, len(members), _ROWS_AT_ONCE):
        part = members[start : start + _ROWS_AT_ONCE]
        columns = [np.ascontiguousarray(f.rows(part)).reshape(len(part), -1) for f in fields]
        rows = np.hstack([column.view(np.uint8) for column in columns])
        keys = rows.view(f"V{rows.shape[1]}").ravel().tolist()
        for key in dict.fromkeys(keys):
            known.setdefault(key, len(known))
        if len(known) > most:
            return None
        labels[start : start + len(part)] = np.fromiter(map(known.__getitem__, keys), np.int32)
    order = np.argsort(labels, kind="stable")
    return np.split(members[order], np.cumsum(np.bincount(labels))[:-1])
