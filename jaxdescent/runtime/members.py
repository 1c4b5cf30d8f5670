"""Which arrays of a batch of problems belong to each member, and which are shared."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxdescent.runtime.inputs import as_array, as_data

AUTO = "auto"


def count_members(name: str, tree: PyTree) -> int:
    """The length of the leading axis that every leaf has."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tree)]
    lengths = {shape[0] if shape else None for shape in shapes}
    if len(lengths) != 1 or not (count := lengths.pop()):
        raise ValueError(
            f"{name} must hold arrays with one leading axis over the problems, of one length "
            f"and not empty; their shapes are {shapes}"
        )
    return count


def split_members(args: PyTree, count: int, in_axes: PyTree = AUTO) -> tuple[PyTree, PyTree]:
    """`args` as (each member's own, shared), to be joined again by `equinox.combine`.

    `in_axes` is a prefix of `args` with leaves 0 or None, as in `jax.vmap`. By default an array
    is a member's own if its first axis has length `count`.
    """

    def has_axis(leaf: object) -> bool:
        return eqx.is_array(leaf) and np.shape(leaf)[:1] == (count,)  # type: ignore[arg-type]

    def as_rows(leaf: Any) -> Any:
        """A pandas object with a row for each member is split as an array would be."""
        if not hasattr(leaf, "iloc") or len(leaf) != count or in_axes is None:
            return leaf
        return as_array("args", leaf)

    def mark(axis: int | None, part: PyTree) -> PyTree:
        if axis is not None and axis != 0:
            raise ValueError(f"in_axes may hold only 0 and None, not {axis!r}")
        for leaf in jax.tree.leaves(part):
            if axis == 0 and eqx.is_array(leaf) and not has_axis(leaf):
                raise ValueError(
                    f"args holds an array of shape {leaf.shape}, whose first axis should be "
                    f"{count}, one for each problem; mark a shared array with None in in_axes"
                )
        return jax.tree.map(lambda leaf: axis == 0 and has_axis(leaf), part)

    args = as_data("args", jax.tree.map(as_rows, args))
    if isinstance(in_axes, str) and in_axes == AUTO:
        return eqx.partition(args, has_axis)
    return eqx.partition(args, jax.tree.map(mark, in_axes, args, is_leaf=lambda a: a is None))


def store_chunk(store: PyTree, chunk: PyTree, start: int, count: int) -> PyTree:
    """Write `chunk` from row `start` into `store`, whose host arrays hold `count` members.

    Rows past the last member are padding. A `store` of None is made to suit the chunk.
    """
    if store is None:
        store = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), chunk)
    for whole, part in zip(*map(jax.tree.leaves, (store, chunk)), strict=True):
        whole[start : start + len(part)] = part[: count - start]
    return store
