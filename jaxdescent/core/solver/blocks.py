"""`least_squares` for `ResidualBlocks`: in one compiled call, or step by step to show progress."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.core.methods.chain import Chain
from jaxdescent.core.methods.method import Method
from jaxdescent.core.problems.block_formulation import BlockFormulation
from jaxdescent.core.solver import loop
from jaxdescent.core.solver.solution import History, Solution
from jaxdescent.core.solver.status import RUNNING, Status
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import is_traced

_DOUBTFUL = Status.NON_FINITE, Status.STALLED, Status.DEGENERATE


def linear_solver_of(method: Method) -> str:
    """The linear solver that `method` names; for a chain, the first that any part names."""
    if isinstance(method, Chain):
        return next((n for n in map(linear_solver_of, method.methods) if n != "auto"), "auto")
    return getattr(method, "linear_solver", "auto")


def solve_blocks(
    formulation: BlockFormulation,
    method: Method,
    tol: float | None,
    max_steps: int | None,
    history: bool,
    progress: Any,
) -> Solution:
    shown = callable(progress)
    if not (shown or progress is None or progress is False):
        raise TypeError(f"progress must be True, or a function (done, total), not {progress!r}")
    traced = is_traced((formulation, method, tol))
    if shown and traced:
        raise ValueError("progress needs a plain call, outside jit, vmap and grad; leave it out")

    def attempt(careful: bool) -> Solution:
        given = dataclasses.replace(formulation, careful=careful), method, tol, max_steps, history
        if shown and type(method)._solve is Method._solve:  # any other has a loop of its own
            return _step_by_step(*given, progress)
        return _solve_blocks(*given)

    # The code for awkward derivatives is a third of the time to compile, and is seldom run. A
    # plain call can see whether it is needed.
    solution = attempt(careful=traced)
    if not traced and (is_traced(solution) or int(solution.status) in _DOUBTFUL):
        solution = attempt(careful=True)
    if shown:
        _report(progress, int(solution.steps), int(solution.steps), solution.cost)
    return solution


@compiled
def _solve_blocks(
    formulation: BlockFormulation,
    method: Method,
    tol: float | None,
    max_steps: int | None,
    history: bool,
) -> Solution:
    problem, start = formulation.build()
    solution = loop.solve(problem, start, method, tol=tol, max_steps=max_steps, history=history)
    log = solution.history
    if log is not None:
        log = dataclasses.replace(log, x=jax.vmap(problem.as_point)(log.x))
    return dataclasses.replace(solution, x=problem.as_point(solution.x), history=log)


def _step_by_step(
    formulation: BlockFormulation,
    method: Method,
    tol: float | None,
    max_steps: int | None,
    history: bool,
    progress: Any,
) -> Solution:
    """The same loop, with each turn a call of its own, so that compiled code has no callback."""
    formulation, points = jax.device_put(formulation), []
    state, limits = _begin(formulation, method, tol, max_steps)
    total = int(limits.steps)
    while True:
        state, point = _advance(formulation, method, state, limits)
        points += [point] * history
        if int(state.status) != RUNNING:
            break
        _report(progress, int(state.steps), total, point.cost)
    log = None
    if history:
        rows = points + [point] * (total + 1 - len(points))
        log = jax.tree.map(lambda *column: jax.device_put(np.stack(column)), *rows)
    success = state.status == Status.CONVERGED.value
    return Solution(
        point.x, point.cost, point.gradient_norm, state.steps, state.status, success, log
    )


@compiled
def _begin(
    formulation: BlockFormulation, method: Method, tol: float | None, max_steps: int | None
) -> tuple[loop.State, loop.Limits]:
    problem, start = formulation.build()
    limits = loop.limits_for(problem, start, method, tol, max_steps, history=False)
    limits = limits._replace(tol=jnp.maximum(limits.tol, 2 * problem.precision(start)))
    return loop.first_state(method, problem, problem.project(start)), limits


@compiled
def _advance(
    formulation: BlockFormulation, method: Method, state: loop.State, limits: loop.Limits
) -> tuple[loop.State, History]:
    problem, _ = formulation.build()
    state, point = loop.turn(method, problem, state, limits)
    return state, dataclasses.replace(point, x=problem.as_point(point.x))


def _report(progress: Any, done: int, total: int, cost: Any) -> None:
    try:
        wants_cost = "cost" in inspect.signature(progress).parameters
    except ValueError:  # it has no signature
        wants_cost = False
    progress(done, total, **({"cost": float(cost)} if wants_cost else {}))
