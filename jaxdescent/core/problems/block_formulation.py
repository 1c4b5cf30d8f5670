"""From `ResidualBlocks` and a dict of arrays to a problem."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdescent.core.linear.sparse import pattern as patterns
from jaxdescent.core.linear.sparse.pattern import Pattern, Variable
from jaxdescent.core.problems.block_functions import traced_residual, traced_retraction
from jaxdescent.core.problems.block_problem import BlockProblem
from jaxdescent.core.problems.block_residuals import Kind, Unknown
from jaxdescent.core.problems.blocks import Known, ResidualBlocks, as_index, check_range, is_column
from jaxdescent.core.problems.bounds import flat_bounds, read_bounds
from jaxdescent.core.problems.functions import Flat
from jaxdescent.core.problems.losses import Loss
from jaxdescent.runtime.inputs import (
    array_module,
    as_array,
    as_parameters,
    float_width,
    is_array_like,
    is_traced,
)
from jaxdescent.runtime.trees import Layout


class BlockFormulation(eqx.Module):
    """One call's arguments, checked and traced. `build` it inside a `compiled` function."""

    x0: dict[str, Array]
    kinds: list[Kind]
    unknowns: list[Unknown]
    pattern: Pattern
    bounds: list[Array] | None
    frozen: list[Array] | None  # for each array, the entries of its step that must be zero
    dtype: np.dtype = eqx.field(static=True)
    careful: bool = eqx.field(static=True, default=True)

    def build(self) -> tuple[BlockProblem, Flat]:
        """The problem, and its start."""
        layout, arrays = Layout.of(self.x0), jax.tree.leaves(self.x0)
        shapes = ((len(a), *one.step_shape) for a, one in zip(arrays, self.unknowns, strict=True))
        tangent = Layout(layout.structure, tuple(shapes))
        start, options = layout.flatten(self.x0, self.dtype), {}
        options["careful"] = self.careful
        if self.bounds is not None:
            lower, upper = self.bounds
            start = jnp.where((lower <= upper).all(), start, jnp.nan)
            options |= {"lower": lower, "upper": upper}
        if self.frozen is not None:
            held = jnp.concatenate([*map(_held, self.unknowns, arrays, self.frozen)])
            inside = start if self.bounds is None else _clipped(start, *self.bounds)
            movable = ~jnp.concatenate([mask.ravel() for mask in self.frozen])
            options |= {"movable": movable, "held": (held, inside)}
            # A block that nothing touches may well be NaN, for "not known".
            start = jnp.where(held & ~jnp.isfinite(start), 0, start)
        problem = BlockProblem(self.kinds, self.unknowns, self.pattern, layout, tangent, **options)
        return problem, start


def _clipped(x: Flat, lower: Flat, upper: Flat) -> Flat:
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def _held(unknown: Unknown, array: Array, frozen: Array) -> Array:
    if unknown.retraction is None:
        return frozen.ravel()
    return jnp.repeat(frozen.all(axis=1), array.size // len(array))


def formulate(
    blocks: Any,
    x0: Any,
    *,
    name: str = "x0",
    bounds: Any = None,
    loss: Loss | None = None,
    retract: Any = None,
    tangent: Any = None,
    fixed: Any = None,
    linear_solver: str = "auto",
    hold_untouched: bool = True,
) -> BlockFormulation:
    many = isinstance(blocks, list | tuple)
    labelled = (
        {f"residual[{k}]": one for k, one in enumerate(blocks)} if many else {"residual": blocks}
    )
    for label, one in labelled.items():
        if not isinstance(one, ResidualBlocks):
            raise TypeError(f"{label} must be jd.ResidualBlocks like the others, not {one!r}")
    labelled = {label: one for label, one in labelled.items() if len(one)}
    if not labelled:
        raise ValueError("residual has no rows: its indices are empty")
    x0 = _as_variables(name, x0)
    names, dtype = sorted(x0), float_width(x0, [one.args for one in labelled.values()])
    examples = {key: jax.ShapeDtypeStruct(x0[key].shape[1:], dtype) for key in names}
    retract, tangent, fixed = (
        _by_variable(label, given, names, name)
        for label, given in (("retract", retract), ("tangent", tangent), ("fixed", fixed))
    )
    unknowns = [
        traced_retraction(key, examples[key], len(x0[key]), retract.get(key), tangent.get(key))
        for key in names
    ]
    if bounds is not None:
        if retract:
            raise ValueError("retract cannot be combined with bounds, which refer to flat x")
        bounds = _flat_bounds(bounds, x0, dtype)

    slots = tuple(_slots(label, one, x0, name) for label, one in labelled.items())
    sizes = tuple((len(x0[key]), one.width) for key, one in zip(names, unknowns, strict=True))
    known = not is_traced([one._traced for one in labelled.values()])
    plan = (_cached_plan if known else _plan)(sizes, slots, linear_solver, patterns.has_cholmod())
    kinds = []
    for (label, one), own, indices, groups in zip(
        labelled.items(), slots, plan.indices, plan.groups, strict=True
    ):
        chosen = loss if one.loss is None else one.loss
        function, data, block = traced_residual(
            label, one, [*map(examples.get, one._names)], chosen
        )
        kinds.append(Kind(function, data, chosen, indices, tuple(u for u, _ in own), groups, block))

    frozen = None
    if fixed or (hold_untouched and (not known or any(mask.any() for mask in plan.untouched))):
        frozen = [
            (idle[:, None] & hold_untouched) | _as_mask(key, fixed.get(key), len(idle), unknown)
            for key, idle, unknown in zip(names, plan.untouched, unknowns, strict=True)
        ]
    start = x0 if known else _spoilt_if_out_of_range(x0, slots, sizes)
    return BlockFormulation(start, kinds, unknowns, plan.pattern, bounds, frozen, np.dtype(dtype))


def _as_variables(name: str, x0: Any) -> dict[str, Any]:
    if not isinstance(x0, Mapping) or not all(isinstance(key, str) for key in x0):
        raise TypeError(
            f"with ResidualBlocks, {name} must be a dict from names to arrays whose first axis "
            f"counts the blocks, not {type(x0).__name__}"
        )
    arrays = {}
    for key, value in x0.items():
        where = f"{name}[{key!r}]"
        if is_array_like(value) or is_column(value):
            value = as_array(where, value)
        shape = getattr(value, "shape", ())
        if not shape or not math.prod(shape):
            raise ValueError(
                f"{where} must be an array whose first axis counts its blocks, with at least one; "
                "for a single block, add an axis of length 1"
            )
        arrays[key] = value
    return as_parameters(name, arrays)


def _by_variable(label: str, given: Any, names: list[str], name: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"with ResidualBlocks, {label} must be a dict by variable, as {{{names[0]!r}: ...}}"
        )
    for key in given or ():
        if key not in names:
            raise ValueError(f"{label} names {key!r}, but {name} has only {names}")
    return {key: value for key, value in (given or {}).items() if value is not None}


def _flat_bounds(bounds: Any, x0: dict[str, Any], dtype: Any) -> list[Array]:
    def complete(side: Any) -> Any:
        if not isinstance(side, Mapping):
            return side
        given = _by_variable("bounds", side, sorted(x0), "x0")
        return {k: as_array("bounds", given[k], narrowed=False) if k in given else None for k in x0}

    if isinstance(bounds, tuple | list):
        bounds = tuple(map(complete, bounds))
    bounds = read_bounds(bounds, x0)
    return flat_bounds(bounds, Layout.of(x0), dtype, array_module(bounds))


def _as_mask(key: str, given: Any, count: int, unknown: Unknown) -> Any:
    """Which entries of an array's step are fixed, from a mask or from the indices of blocks."""
    name, shape = f"fixed[{key!r}]", (count, *unknown.step_shape)
    value = as_array(name, False if given is None else given, narrowed=False)
    xp = array_module(value)
    if not is_traced(value):
        value = np.asarray(value)
    if value.dtype != bool:
        index = as_index(name, value)
        if not is_traced(index):
            check_range(name, index, key, count)
        value = xp.isin(xp.arange(count), index)
    if value.shape == (count,):
        value = value.reshape(count, *[1] * len(unknown.step_shape))
    if value.ndim and not (
        value.ndim == len(shape)
        and all(a in (1, b) for a, b in zip(value.shape, shape, strict=True))
    ):
        raise ValueError(
            f"{name} must be indices of blocks, or a mask shaped {(count,)} for blocks, {shape} "
            f"for entries, or {(1, *shape[1:])} for the same entries of each; it is {value.shape}"
        )
    return xp.broadcast_to(value, shape).reshape(count, -1)


def _slots(label: str, blocks: ResidualBlocks, x0: dict[str, Any], name: str) -> tuple:
    """For each block that a residual takes: which array of x0 it is from, and its index."""
    slots, names = [], sorted(x0)
    for k, (key, known) in enumerate(zip(blocks._names, blocks._known, strict=True)):
        if key not in x0:
            raise ValueError(f"indices[{k}] of {label} names {key!r}, but {name} has only {names}")
        if known is not None:
            check_range(f"indices[{k}] of {label}", known.values, key, len(x0[key]))
        slots.append((names.index(key), blocks._traced[k] if known is None else known))
    return tuple(slots)


def _spoilt_if_out_of_range(x0: dict[str, Any], slots: tuple, sizes: tuple) -> PyTree:
    """A traced index cannot raise, so it makes the solve fail instead."""
    traced = [(u, index) for own in slots for u, index in own if not isinstance(index, Known)]
    wrong = jnp.array([((index < 0) | (index >= sizes[u][0])).any() for u, index in traced]).any()
    return jax.tree.map(lambda array: jnp.where(wrong, jnp.nan, array), x0)


class _Plan(NamedTuple):
    pattern: Pattern
    indices: list[list[Any]]
    groups: list[tuple[tuple[int, ...], ...]]
    untouched: list[Any]


def _plan(sizes: tuple, slots: tuple, linear_solver: str, cholmod: bool) -> _Plan:
    """`cholmod` is here because the plan depends on it, and is cached."""

    def values(u: int, index: Any) -> Any:
        plain = index.values if isinstance(index, Known) else jnp.clip(index, 0, sizes[u][0] - 1)
        return plain.astype(np.int32)

    def places(u: int, own: tuple) -> list[int]:
        return [place for place, (v, _) in enumerate(own) if v == u]

    # Arrays that are always indexed alike, as a rotation and a translation are, make one block.
    tied: dict[Any, list[int]] = {}
    for u, (count, _) in enumerate(sizes):
        uses = [(k, own[place][1]) for k, own in enumerate(slots) for place in places(u, own)]
        key = tuple((k, index if isinstance(index, Known) else id(index)) for k, index in uses)
        tied.setdefault((count, key), []).append(u)
    offsets = np.cumsum([0, *map(math.prod, sizes)]).tolist()

    def variable(arrays: list[int]) -> Variable:
        return Variable(sizes[arrays[0]][0], tuple((offsets[u], sizes[u][1]) for u in arrays))

    def touched(members: list[list[int]]) -> tuple[tuple[int, ...], ...]:
        return tuple(
            tuple(one for one, arrays in enumerate(members) for _ in places(arrays[0], own))
            for own in slots
        )

    members = list(tied.values())
    first = patterns.independent([*map(variable, members)], touched(members))
    members = [members[one] for one in first] + [m for k, m in enumerate(members) if k not in first]
    groups = [
        tuple(g for arrays in members for g in zip(*(places(u, own) for u in arrays), strict=True))
        for own in slots
    ]
    indices = [[values(*slot) for slot in own] for own in slots]
    shared = [[index[g[0]] for g in own] for index, own in zip(indices, groups, strict=True)]
    variables = tuple(map(variable, members))
    pattern = patterns.analyse(variables, touched(members), shared, len(first), linear_solver)
    degrees = {u: pattern.degrees[one] for one, arrays in enumerate(members) for u in arrays}
    return _Plan(pattern, indices, groups, [degrees[u] == 0 for u in range(len(sizes))])


_cached_plan = functools.lru_cache(maxsize=8)(_plan)
