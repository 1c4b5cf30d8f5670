"""The one solver loop: evaluate a trial point, judge it, propose the next."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxdescent.core.linear.dense import norm
from jaxdescent.core.problems.problem import Point, Problem, Scalar
from jaxdescent.core.solver.implicit import with_implicit_derivatives
from jaxdescent.core.solver.solution import History, Solution
from jaxdescent.core.solver.status import RUNNING, Status
from jaxdescent.core.solver.stopping import free_gradient
from jaxdescent.runtime.loops import Iteration, iterate
from jaxdescent.runtime.trees import all_finite, select, zeros_like_shapes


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


class Proposal(NamedTuple):
    trial: Point
    memory: PyTree
    status: Int[Array, ""]


class Method(eqx.Module):
    """Anything that can be passed as `method=`."""

    @property
    @abc.abstractmethod
    def _default_steps(self) -> int: ...

    @abc.abstractmethod
    def _solve(self, problem: Problem, x0: Point, limits: Limits) -> Solution: ...


class Iterative(Method):
    """A method that the loop drives."""

    @abc.abstractmethod
    def _begin(self, problem: Problem, x0: Point) -> tuple[Any, PyTree]:
        """The shapes of a model, and the first memory."""

    @abc.abstractmethod
    def _evaluate(self, problem: Problem, state: State) -> Any:
        """The model at `state.trial`."""

    def _judge(self, problem: Problem, state: State, model: Any) -> tuple[Bool[Array, ""], PyTree]:
        """Whether to move to the trial point, and the updated memory."""
        return jnp.array(True), state.memory

    @abc.abstractmethod
    def _propose(
        self, problem: Problem, state: State, accepted: Bool[Array, ""], tol: Scalar
    ) -> Proposal:
        """The next trial point, or a reason to stop at `state.x`."""

    def _solve(self, problem: Problem, x0: Point, limits: Limits) -> Solution:
        return with_implicit_derivatives(problem, run(self, problem, x0, limits))


def default_tolerance(eps: float) -> float:
    return 1e-8 if eps < 1e-10 else 2e-6


def solve(
    problem: Problem,
    x0: Point,
    method: Method,
    *,
    tol: Scalar | float | None = None,
    max_steps: int | None = None,
    history: bool = False,
) -> Solution:
    """Run `method` on `problem`. Call it from inside a `compiled` function."""
    if tol is None:
        tol = default_tolerance(problem.precision(x0))
    dtype = jax.eval_shape(lambda: problem.magnitude(x0)).dtype
    steps = method._default_steps if max_steps is None else max_steps
    limits = Limits(jnp.asarray(tol, dtype), jnp.int32(steps), history * (steps + 1))
    return method._solve(problem, problem.project(x0), limits)


def run(
    method: Iterative, problem: Problem, x0: Point, limits: Limits, length: int | None = None
) -> Solution:
    """Drive `method` until it stops. With a `length`, for that many steps, differentiably."""
    limits = limits._replace(tol=jnp.maximum(limits.tol, 2 * problem.precision(x0)))
    shapes, memory = method._begin(problem, x0)
    state = State(x0, zeros_like_shapes(shapes), x0, memory, jnp.int32(-1), jnp.int32(RUNNING))

    def body(state: State) -> Iteration:
        state = _advance(method, problem, state, limits)
        gradient = state.model.gradient
        if gradient is None:
            gradient_norm = jnp.full_like(state.model.cost, jnp.nan)
        else:
            gradient_norm = norm(free_gradient(problem, state.x, gradient))
        point = History(state.x, state.model.cost, gradient_norm)
        result = (point, state.steps, state.status)
        record = point if limits.history_rows else None
        return Iteration(state, state.status != RUNNING, result, state.steps, record)

    if length is None:
        (point, steps, status), log = iterate(body, state, limits.history_rows)
    else:

        def scanned(state: State, _: None) -> tuple:
            turn = body(state)
            # The memory runs on after a stop, so whatever a batch shares in it stays shared.
            kept = select(state.status == RUNNING, turn.state, state)
            return kept._replace(memory=turn.state.memory), turn.record

        state, log = lax.scan(scanned, state, length=length + 1)
        point = History(state.x, state.model.cost, jnp.full_like(state.model.cost, jnp.nan))
        steps, status = state.steps, state.status
    rows = jnp.minimum(jnp.arange(limits.history_rows, dtype=jnp.int32), steps)
    history = jax.tree.map(lambda column: column[rows], log)
    success = status == Status.CONVERGED.value
    return Solution(point.x, point.cost, point.gradient_norm, steps, status, success, history)


def _advance(method: Iterative, problem: Problem, state: State, limits: Limits) -> State:
    # The start is evaluated as the first trial, so that the model is compiled only once.
    at_start = state.steps < 0
    model = method._evaluate(problem, state)
    finite = is_finite(state.trial, model)
    accepted, memory = method._judge(problem, state, model)
    accepted = at_start | (accepted & finite)
    x, model = select(accepted, (state.trial, model), (state.x, state.model))
    status = jnp.where(at_start & ~finite, Status.NON_FINITE.value, state.status)
    state = State(x, model, state.trial, memory, state.steps + 1, status)

    trial, memory, verdict = method._propose(problem, state, accepted, limits.tol)
    verdict = jnp.where((verdict == RUNNING) & ~all_finite(trial), Status.NON_FINITE.value, verdict)
    spent = state.steps >= limits.steps
    verdict = jnp.where((verdict == RUNNING) & spent, Status.MAX_STEPS.value, verdict)
    status = jnp.where(status == RUNNING, verdict, status).astype(jnp.int32)
    trial = select(status == RUNNING, trial, x)
    return state._replace(trial=trial, memory=memory, status=status)


def is_finite(x: Point, model: Any) -> Bool[Array, ""]:
    return all_finite((x, model.cost, model.gradient, getattr(model, "diagonal", None)))


def with_status(solution: Solution, failed: Bool[Array, ""], status: Status) -> Solution:
    """`solution`, with this status where an application's own check has `failed`."""
    codes = jnp.where(failed, status.value, solution.status).astype(jnp.int32)
    return dataclasses.replace(solution, status=codes, success=codes == Status.CONVERGED.value)
