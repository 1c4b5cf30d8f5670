"""Solves from one start after another, until enough of them agree on the least cost."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxdescent.core.methods.method import Method
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.core.solver.loop import Limits
from jaxdescent.core.solver.solution import Solution
from jaxdescent.lowrank.columns import Basis
from jaxdescent.lowrank.starts import graded, random_basis
from jaxdescent.lowrank.task import Task
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.loops import Iteration, iterate
from jaxdescent.runtime.trees import select, zeros_like_shapes

Progress = Callable[[int, float, float], object]

# The solve with graded weights only has to find the right valley.
_GRADED_STEPS, _GRADED_TOL = 30, 1e-2


class Plan(eqx.Module):
    """Start 0 is `init` if there is one. Counts are arrays, so they compile nothing."""

    method: Method
    init: Basis | None
    key: PRNGKeyArray | None  # None: no start is random
    tol: Scalar
    steps: Int[Array, ""]
    restarts: Int[Array, ""]
    agree: Int[Array, ""]
    history_rows: int = eqx.field(static=True)
    large: bool = eqx.field(static=True)  # steps are too dear to spend on variety


class Tally(NamedTuple):
    best: Solution
    starts: Int[Array, ""]
    agreeing: Int[Array, ""]
    steps: Int[Array, ""]

    def is_done(self, plan: Plan) -> Bool[Array, ""]:
        return (self.starts >= plan.restarts) | (self.agreeing >= plan.agree)


def search_in_steps(task: Task, plan: Plan, progress: Progress | None) -> Tally:
    """One compiled call for each start, so that the search can be followed and interrupted."""
    found = _compiled_attempt(task, plan, np.int32(0))
    tally = _blank(found)
    while True:
        tally, done, costs = _compiled_count(task, plan, tally, found)
        if progress is not None:
            progress(int(tally.starts), *costs.tolist())
        if done:
            return tally
        found = _compiled_attempt(task, plan, np.int32(tally.starts))


@compiled
def search(task: Task, plan: Plan) -> Tally:
    """The same as one program, for `jit`, `vmap` and `grad`."""

    def body(tally: Tally) -> Iteration:
        tally = _count(task, plan, tally, _compiled_attempt(task, plan, tally.starts))
        return Iteration(tally, tally.is_done(plan), tally)

    if plan.key is None:
        found = _attempt(*lax.stop_gradient((task, plan)), jnp.int32(0))
        return _count(task, plan, _blank(found), found)
    shapes = jax.eval_shape(lambda: _compiled_attempt(task, plan, jnp.int32(0)))
    return iterate(body, _blank(zeros_like_shapes(shapes)))[0]


def _blank(placeholder: Solution) -> Tally:
    zero = jnp.asarray(np.int32(0))
    return Tally(placeholder, zero, zero, zero)


def _attempt(task: Task, plan: Plan, index: Int[Array, ""] | np.int32) -> Solution:
    limits = Limits(plan.tol, plan.steps, plan.history_rows)
    init = None if plan.init is None else plan.init / task.basis_unit
    if plan.key is None:
        assert init is not None
        return plan.method._solve(task.problem, task.admitted(init), limits)

    # Smoothing leads most draws to one place. Later starts do without it, so that when they
    # agree with the first, it is by another road.
    first, given = int(init is not None), jnp.array(init is not None) & (index == 0)
    gain = jnp.maximum(task.count, 1) / math.prod(task.observations.shape) ** 0.5
    key, smooth = jax.random.fold_in(plan.key, index), (index == first) | plan.large
    basis = random_basis(task.problem, key, task.rank, gain, smooth & ~given)
    basis = task.admitted(basis if init is None else jnp.where(given, init, basis))
    if plan.large or task.problem.ridge is not None:
        return plan.method._solve(task.problem, basis, limits)

    def stage(carry: tuple, easier: Bool[Array, ""]) -> tuple:
        problem = graded(task.problem, task.rank, task.column_counts.max(), easier)
        steps = jnp.where(given, 0, jnp.minimum(_GRADED_STEPS, plan.steps))
        own = limits._replace(
            tol=jnp.where(easier, _GRADED_TOL, plan.tol), steps=jnp.where(easier, steps, plan.steps)
        )
        found = plan.method._solve(problem, carry[0], own)
        return (found.x, carry[1] + found.steps), found

    # A loop, so that the solver is compiled once for both stages.
    (_, steps), stages = lax.scan(stage, (basis, jnp.int32(0)), jnp.array([True, False]))
    return dataclasses.replace(jax.tree.map(lambda leaf: leaf[1], stages), steps=steps)


def _count(task: Task, plan: Plan, tally: Tally, found: Solution) -> Tally:
    best, first = tally.best, tally.starts == 0
    share = max(1e-6, 1000 * float(jnp.finfo(found.cost.dtype).eps))
    slack = share * jnp.minimum(best.cost, found.cost) + (4 * plan.tol) ** 2 * task.count
    same = ~first & (jnp.abs(found.cost - best.cost) <= slack)
    lower = first | (found.cost < best.cost) | jnp.isnan(best.cost)
    # Of equals the earlier is kept, so that rounding does not choose the factors.
    better = jnp.where(same, found.success & ~best.success, lower)
    agreeing = jnp.where(same, tally.agreeing + 1, jnp.where(lower, 1, tally.agreeing))
    return Tally(select(better, found, best), tally.starts + 1, agreeing, tally.steps + found.steps)


_compiled_attempt = compiled(_attempt)


@compiled
def _compiled_count(task: Task, plan: Plan, tally: Tally, found: Solution) -> tuple:
    tally = _count(task, plan, tally, found)
    return tally, tally.is_done(plan), task.in_user_units(jnp.stack([found.cost, tally.best.cost]))
