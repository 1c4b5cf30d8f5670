"""The one solver loop: evaluate a trial point, accept or reject it, propose the next."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxdescent.core.linear.dense import norm
from jaxdescent.core.problems.problem import Point, Problem, Scalar
from jaxdescent.core.problems.units import are_safe
from jaxdescent.core.solver.implicit import with_implicit_derivatives
from jaxdescent.core.solver.solution import History, Solution
from jaxdescent.core.solver.status import RUNNING, Status
from jaxdescent.core.solver.stopping import default_tolerance, free_gradient
from jaxdescent.runtime.branching import when
from jaxdescent.runtime.loops import Iteration, iterate
from jaxdescent.runtime.trees import all_finite, select, zeros_like_shapes

if TYPE_CHECKING:
    from jaxdescent.core.methods.method import Method


class Limits(NamedTuple):
    tol: Scalar
    steps: Int[Array, ""]
    history_rows: int  # zero for no history


class State(NamedTuple):
    x: Point  # the last point that was accepted
    model: Any  # what the method evaluated there: a cost, a gradient or None, and more
    trial: Point
    memory: PyTree  # the method's own
    steps: Int[Array, ""]  # −1 until the start has been evaluated
    status: Int[Array, ""]
    units: PyTree = None  # in which all of the above is held, if the problem can change them


class Proposal(NamedTuple):
    trial: Point
    memory: PyTree
    status: Int[Array, ""]


def solve(
    problem: Problem,
    x0: Point,
    method: "Method",
    *,
    tol: Scalar | float | None = None,
    max_steps: int | None = None,
    history: bool = False,
) -> Solution:
    """Run `method` on `problem`. Call it from inside a `compiled` function."""
    limits = limits_for(problem, x0, method, tol, max_steps, history)
    return method._solve(problem, problem.project(x0), limits)


def limits_for(
    problem: Problem, x0: Point, method: "Method", tol: Any, max_steps: int | None, history: bool
) -> Limits:
    if tol is None:
        tol = default_tolerance(problem.precision(x0))
    dtype = jax.eval_shape(lambda: problem.magnitude(x0)).dtype
    steps = method._default_steps if max_steps is None else max_steps
    return Limits(jnp.asarray(tol, dtype), jnp.int32(steps), history * (steps + 1))


def first_state(method: "Method", problem: Problem, x0: Point) -> State:
    shapes, memory = method._begin(problem, x0)
    model, units = zeros_like_shapes(shapes), problem.initial_units(shapes)
    return State(x0, model, x0, memory, jnp.int32(-1), jnp.int32(RUNNING), units)


def turn(method: "Method", problem: Problem, state: State, limits: Limits) -> tuple[State, History]:
    """One turn of the loop, and the point that it reached."""
    scaled = problem.in_units(state.units)
    state = _advance(method, scaled, state, limits)
    return state, _progress(scaled, state)


def run(
    method: "Method",
    problem: Problem,
    x0: Point,
    limits: Limits,
    length: int | None = None,
    *,
    implicit: bool = False,
) -> Solution:
    """Drive `method` until it stops.

    Derivatives pass through the steps if there is a fixed `length` of them. Otherwise they are
    zero, or with `implicit` those of the minimum.
    """
    limits = limits._replace(tol=jnp.maximum(limits.tol, 2 * problem.precision(x0)))

    def begin() -> State:
        return first_state(method, problem, x0)

    def body(state: State) -> Iteration:
        state, point = turn(method, problem, state, limits)
        result = (point, state.steps, state.status, state.units)
        record = point if limits.history_rows else None
        row = state.steps if state.units is None else jnp.maximum(state.steps, 0)
        return Iteration(state, state.status != RUNNING, result, row, record)

    if length is None:
        (point, steps, status, units), log = iterate(body, begin, limits.history_rows)
    else:

        def scanned(state: State, _: None) -> tuple:
            new = body(state)
            # The memory runs on after a stop, so whatever a batch shares in it stays shared.
            kept = select(state.status == RUNNING, new.state, state)
            return kept._replace(memory=new.state.memory), new.record

        state, log = lax.scan(scanned, begin(), length=length + 1)
        point, steps, status, units = _progress(problem, state), state.steps, state.status, None
    rows = jnp.minimum(jnp.arange(limits.history_rows, dtype=jnp.int32), steps)
    history = jax.tree.map(lambda column: column[rows], log)
    success = status == Status.CONVERGED.value
    solution = Solution(point.x, point.cost, point.gradient_norm, steps, status, success, history)
    if implicit:
        solution = with_implicit_derivatives(problem.in_units(units), solution)
    return solution if units is None else _in_own_units(solution, units)


def _advance(method: "Method", problem: Problem, state: State, limits: Limits) -> State:
    # The start is evaluated as the first trial, so that the model is compiled only once.
    at_start, start = state.steps < 0, state.trial
    model = method._evaluate(problem, state)
    finite = is_finite(state.trial, model)
    accepted, memory = method._accept(problem, state, model)
    accepted = at_start | (accepted & finite)
    x, model = select(accepted, (state.trial, model), (state.x, state.model))
    status = jnp.where(at_start & ~finite, Status.NON_FINITE.value, state.status)
    state = State(x, model, state.trial, memory, state.steps + 1, status, state.units)

    trial, memory, verdict = method._propose(problem, state, accepted, limits.tol)
    verdict = jnp.where((verdict == RUNNING) & ~all_finite(trial), Status.NON_FINITE.value, verdict)
    spent = state.steps >= limits.steps
    verdict = jnp.where((verdict == RUNNING) & spent, Status.MAX_STEPS.value, verdict)
    status = jnp.where(status == RUNNING, verdict, status).astype(jnp.int32)
    state = state._replace(trial=select(status == RUNNING, trial, x), memory=memory, status=status)
    if state.units is None:
        return state

    # A start whose squares would leave the range of floats is evaluated again, in other units.
    first = at_start & _are_ones(state.units)
    extreme = first & ~are_safe(jnp.append(model.diagonal, model.cost))
    units = when(extreme, lambda: problem.suitable_units(start, model), state.units)
    again = first & ~_are_ones(units)
    restart = units.scaled(start), jnp.int32(-1), jnp.int32(RUNNING)
    trial, steps, status = select(again, restart, (state.trial, state.steps, state.status))
    return state._replace(trial=trial, steps=steps, status=status, units=units)


def _are_ones(units: Any) -> Bool[Array, ""]:
    return ((units.parameters == 1) & (units.residual == 1)).all()


def _progress(problem: Problem, state: State) -> History:
    cost, gradient = state.model.cost, state.model.gradient
    if gradient is None:
        return History(state.x, cost, jnp.full_like(cost, jnp.nan))
    gradient = free_gradient(problem, state.x, gradient)
    if state.units is not None:
        parameters, residual = state.units
        gradient *= residual * (residual / parameters if problem.is_euclidean else residual)
    return History(state.x, cost, norm(gradient))


def _in_own_units(solution: Solution, units: Any) -> Solution:
    def restored(part: Any) -> Any:
        x = part.x * jnp.broadcast_to(units.parameters, part.x.shape)
        return dataclasses.replace(part, x=x, cost=part.cost * units.residual * units.residual)

    history = None if solution.history is None else restored(solution.history)
    return dataclasses.replace(restored(solution), history=history)


def is_finite(x: Point, model: Any) -> Bool[Array, ""]:
    return all_finite((x, model.cost, model.gradient, getattr(model, "diagonal", None)))


def with_status(solution: Solution, failed: Bool[Array, ""], status: Status) -> Solution:
    """`solution`, with this status where an application's own check has `failed`."""
    codes = jnp.where(failed, status.value, solution.status).astype(jnp.int32)
    return dataclasses.replace(solution, status=codes, success=codes == Status.CONVERGED.value)
