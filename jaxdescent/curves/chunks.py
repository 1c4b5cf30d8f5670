"""Fitting every member: at once under a trace, and otherwise in chunks on all cores."""

import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxdescent.curves.fitting import fit_member
from jaxdescent.curves.members import Field, Indices, group, map_members, take, take_all
from jaxdescent.curves.plan import Member, Plan
from jaxdescent.curves.verdict import Estimate, unfitted
from jaxdescent.runtime.batch import count_workers
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.threads import in_threads

_CHUNK_VALUES, _MOST, _FEWEST = 2**19, 2048, 64
_CHUNKS_PER_CORE = 4
# A group shares a table, but is padded to whole chunks. Smaller ones are not worth that.
_SMALLEST_GROUP = 32


@compiled
def _fit(plan: Plan, own: Member, common: Member) -> Estimate:
    return map_members(partial(fit_member, plan), own, common)


def fit_traced(plan: Plan, fields: Member) -> Estimate:
    return _fit(plan, *take_all(fields))


def fit_in_chunks(
    plan: Plan, fields: Member, members: Indices, progress: Callable[[int, int], object] | None
) -> Estimate:
    """Host arrays with a row for every member of the batch, of which `members` are fitted."""
    operations = set(plan.model.program.operations)
    # Correlated noise is factorised, and so is a Jacobian that is too large for elimination.
    if fields.matrix is not None or len(fields.guess) > 10 or math.prod(fields.y.shape) > 1024:
        operations.add("cholesky")
    count, cores = math.prod(fields.y.batch), count_workers(None, None, operations)
    if not len(members):
        blank = jax.tree.map(lambda field: np.zeros(field.shape, field.dtype), fields)
        nothing = jax.tree.map(lambda _: None, fields)
        return unfitted(jax.eval_shape(lambda: _fit(plan, nothing, blank)), count)

    # The size follows the shape of y, so that a new mask compiles nothing.
    size, groups, alike = chunk_size(count, fields, cores), [members], frozenset()
    context = _context(plan, fields)
    if any(field.varies for field in context):
        found = group(context, members, max(len(members) // _SMALLEST_GROUP, 1))
        if found is not None:
            groups, alike = found, frozenset(context)
            typical = min(count, 4 * len(members)) // len(groups)
            size = min(size, max(1 << typical.bit_length() >> 2, _SMALLEST_GROUP))
    chunks = [one[start : start + size] for one in groups for start in range(0, len(one), size)]

    def fit(chunk: Indices) -> Estimate:
        own, common = take(fields, np.resize(chunk, size), alike)
        if len(chunk) < size:
            own.y[len(chunk) :] = np.nan  # no data, so no steps
        return jax.device_get(_fit(plan, own, common))

    results, done = None, 0
    for chunk, estimate in in_threads(fit, chunks, min(cores, len(chunks))):
        results = results or unfitted(estimate, count)
        for whole, part in zip(results, estimate, strict=True):
            whole[chunk] = part[: len(chunk)]  # type: ignore[index]
        done += len(chunk)
        if progress is not None:
            progress(done, len(members))
    assert results is not None
    return results


def chunk_size(count: int, fields: Member, cores: int) -> int:
    points = math.prod(fields.y.shape) ** (1 if fields.matrix is None else 2)
    most = min(max(_CHUNK_VALUES // points, 1), _MOST)
    share = max(-(-count // (cores * _CHUNKS_PER_CORE)), _FEWEST)
    return min(most, 1 << (min(share, count) - 1).bit_length())


def _context(plan: Plan, fields: Member) -> list[Field]:
    """The fields on which the table of a search depends."""
    if plan.design is None:
        return []
    held = plan.held(fields)
    limits = [
        fields.guess[place] if place in held else pair
        for place, pair in enumerate(zip(fields.lower, fields.upper, strict=True))
        if place not in plan.design.linear.places
    ]
    return jax.tree.leaves((fields.x, fields.fixed, limits))
