"""A checked call to `curve_fit`, which can be run for any choice of what is guessed and fixed."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent.curves.chunks import fit_in_chunks, fit_traced
from jaxdescent.curves.curve import Curve
from jaxdescent.curves.inputs import as_fields, with_members_masked
from jaxdescent.curves.linear import find_anchors, find_linear
from jaxdescent.curves.members import Field, Indices, Shape
from jaxdescent.curves.model import Traced
from jaxdescent.curves.parameters import Parameters
from jaxdescent.curves.plan import Member, Plan
from jaxdescent.curves.search import design_search
from jaxdescent.curves.verdict import Estimate
from jaxdescent.runtime.inputs import is_traced


class Job(NamedTuple):
    model: Traced
    y: Any
    sigma: Any
    wanted: Any  # a mask of members
    points: Field | None  # a mask of points
    batch: Shape
    options: Plan  # without what depends on the parameters
    search: bool | int | None
    staged: bool  # whether the call is inside a transformation
    progress: Callable[[int, int], object] | None

    def members(self) -> Indices:
        """Those that are wanted; all of them, if that is not known."""
        if is_traced(self.wanted):
            return np.arange(math.prod(self.batch))
        return np.flatnonzero(np.broadcast_to(self.wanted, self.batch))

    def fields(self, parameters: Parameters) -> Member:
        fields = as_fields(self.y, self.sigma, self.points, self.model, parameters, self.batch)
        return with_members_masked(fields, self.wanted) if self.staged else fields

    def plan(self, parameters: Parameters) -> Plan:
        return dataclasses.replace(self.options, bounded=bool(parameters.lower or parameters.upper))

    def searches(self, parameters: Parameters) -> bool:
        if self.search is not None:
            return bool(self.search)
        return self.plan(parameters).bounded and len(parameters.guess) < len(parameters.free)

    def fit_each(self, parameters: Parameters, members: Indices) -> Estimate:
        """A row for every member of the batch, of which at least `members` are fitted."""
        fields, plan = self.fields(parameters), self.plan(parameters)
        if len(members) and self.searches(parameters):
            plan = self._with_search(plan, parameters, fields, members)
        if self.staged:
            return fit_traced(plan, fields)
        return fit_in_chunks(plan, fields, members, self.progress)

    def _with_search(
        self, plan: Plan, parameters: Parameters, fields: Member, members: Indices
    ) -> Plan:
        x, fixed, lower, upper = _example(fields, members)
        curve = Curve(plan.model, x, fixed, fields.y.shape)
        linear = find_linear(curve, lower, upper, self.model.dtype)
        holds = self.search is None
        searched = [
            name
            for place, name in enumerate(parameters.free)
            if place not in linear.places and not (holds and name in parameters.guess)
        ]
        starts = (
            None if holds or isinstance(self.search, bool | np.bool_) else int(self.search or 0)
        )
        design = design_search(linear, len(searched), math.prod(fields.y.shape), starts)
        # Where a side is open the table is a guess itself, so SciPy's start is tried as well.
        is_open = any(not (n in parameters.lower and n in parameters.upper) for n in searched)
        tries = is_open or (bool(parameters.guess) and not holds)
        anchors = find_anchors(linear, lower, upper, self.model.dtype)
        return dataclasses.replace(
            plan, design=design, anchors=anchors, holds_guess=holds, tries_guess=tries
        )


def _example(fields: Member, members: Indices) -> tuple:
    """The x, fixed values and bounds of an ordinary member: the one with the fewest 0 and NaN."""

    def of_member(member: int) -> tuple:
        parts = fields.x, fields.fixed, fields.lower, fields.upper
        return jax.tree.map(lambda field: field.rows(member), parts)

    def oddities(parts: tuple) -> int:
        known = [leaf for leaf in jax.tree.leaves(parts) if not is_traced(leaf)]
        return sum(int(np.sum(np.isnan(leaf) | (leaf == 0))) for leaf in known)

    places = np.unique(np.linspace(0, len(members) - 1, 7).astype(int))
    return min(map(of_member, members[places].tolist()), key=oddities)
