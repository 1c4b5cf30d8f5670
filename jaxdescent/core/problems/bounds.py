"""Bounds, from the forms in which users give them to flat vectors."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxdescent.runtime.inputs import as_array, is_array_like, is_traced
from jaxdescent.runtime.trees import Layout


def flat_bounds(bounds: tuple[PyTree, PyTree], layout: Layout, dtype: Any, xp: Any) -> list[Array]:
    """Lower and upper bounds as flat vectors, computed with the array module `xp`."""
    example = jax.tree.unflatten(layout.structure, [np.empty(0)] * len(layout.shapes))
    flat = []
    for side, open_end in zip(bounds, (-np.inf, np.inf), strict=True):
        if isinstance(side, list | tuple) and isinstance(example, np.ndarray):
            side = xp.asarray(side)

        def spread(bound: Any, part: PyTree, open_end: float = open_end) -> PyTree:
            return jax.tree.map(lambda _: open_end if bound is None else bound, part)

        try:
            full = jax.tree.map(spread, side, example, is_leaf=lambda leaf: leaf is None)
            pairs = zip(jax.tree.leaves(full), layout.shapes, strict=True)
            parts = [xp.broadcast_to(xp.asarray(a, dtype), shape).ravel() for a, shape in pairs]
        except (ValueError, TypeError) as error:
            raise ValueError(
                "each side of bounds must be None, a number, or shaped like x0, "
                f"{layout.structure} with shapes {layout.shapes}"
            ) from error
        flat.append(xp.concatenate(parts))
    return flat


def read_bounds(bounds: Any, x0: PyTree) -> tuple[PyTree, PyTree] | None:
    """Checked bounds, whose Python integers are floats so that a new one compiles nothing."""

    def read(leaf: Any) -> Any:
        if is_array_like(leaf):
            return as_array("bounds", leaf, narrowed=False)
        return float(leaf) if isinstance(leaf, int) else leaf

    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper); use None or inf for an open side")
    bounds = jax.tree.map(read, tuple(bounds))
    if not is_traced(bounds):
        lower, upper = flat_bounds(bounds, Layout.of(x0), np.float64, np)
        for index in np.flatnonzero(~(lower <= upper))[:1]:
            raise ValueError(
                f"bounds must have lower ≤ upper, but parameter {index} has "
                f"{lower[index]:g} and {upper[index]:g}"
            )
    return bounds
