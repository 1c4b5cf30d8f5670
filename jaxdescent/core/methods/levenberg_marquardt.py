"""Damped steps: Levenberg-Marquardt, by a trust region or by the textbook rule."""

import dataclasses
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdescent.core.linear.dense import Vector, nonzero, norm, totals
from jaxdescent.core.methods.steps import Step, find_step, take_step
from jaxdescent.core.problems.problem import Model, Point, Problem, Scalar, System
from jaxdescent.core.solver.loop import Iterative, Proposal, State, is_finite
from jaxdescent.core.solver.status import RUNNING
from jaxdescent.core.solver.stopping import Extremes, Gauge
from jaxdescent.runtime.branching import when
from jaxdescent.runtime.checks import check_choice
from jaxdescent.runtime.saving import saveable
from jaxdescent.runtime.trees import zeros_like_shapes

# Chen starts at 10⁻³ with the Hessian of Σr², which is twice ours.
_TEXTBOOK_DAMPING = 5e-4
# Shares of the predicted fall in cost, below or above which the trust region changes.
_POOR, _GOOD = 0.25, 0.75
# The first radius, as a share of the size of x. A bolder start leaves the basin more often.
_FIRST = 0.15
# After this many steps the basin is chosen, and what the scaling remembers fades at this rate.
_PATIENCE, _FADING = 40, 1.2
# A column's old length fades only down to this many times its present one. Up to there it stands
# in for the curvature that JᵀJ misses when residuals are large.
_STALE = 1e4


class _Memory(NamedTuple):
    seen: Extremes
    natural: Vector  # the size of each parameter, going by the start
    columns: Vector  # the greatest recent length of each column of J
    control: Scalar  # the radius, or the textbook's λ
    rounding: Scalar  # of the cost
    # The last step, and what came of it.
    delta: Vector
    predicted: Scalar
    small: Bool[Array, ""]
    poor: Bool[Array, ""]
    bracketed: Bool[Array, ""]
    metric: Vector


@saveable("LevenbergMarquardt")
class LevenbergMarquardt(Iterative):
    """The Levenberg-Marquardt method: Δx = −(H + λD²)⁻¹Jᵀr, taken only if the cost falls.

    Args:
        hessian: H is JᵀJ for `"gauss_newton"`, and JᵀJ + Σ rᵢ∇²rᵢ for `"exact"`. `"auto"` is
            the first, except for an objective that is a single number.
        damping: With `"trust_region"`, λ is the least that keeps ‖DΔx‖ within a radius, and D
            holds the lengths of J's columns, so units do not matter (Moré, 1978). With
            `"textbook"`, D = I and λ is divided or multiplied by ten (Chen, 2011, figure 1.2).
        linear_solver: `"direct"` factors H, and turns to the SVD of J where that would lose
            accuracy. `"cg"` uses conjugate gradients, and forms neither J nor H.

    >>> def rosenbrock(x, _):
    ...     return 10 * (x[1] - x[0] ** 2), 1 - x[0]
    >>> method = jd.LevenbergMarquardt(hessian="exact")
    >>> jd.least_squares(rosenbrock, jnp.array([-1.2, 1.0]), method=method).x.round(4).tolist()
    [1.0, 1.0]
    """

    hessian: Literal["auto", "gauss_newton", "exact"] = eqx.field(static=True, default="auto")
    damping: Literal["trust_region", "textbook"] = eqx.field(
        static=True, default="trust_region", kw_only=True
    )
    linear_solver: Literal["direct", "cg"] = eqx.field(static=True, default="direct", kw_only=True)

    def __check_init__(self) -> None:
        check_choice("hessian", self.hessian, ("auto", "gauss_newton", "exact"))
        check_choice("damping", self.damping, ("trust_region", "textbook"))
        check_choice("linear_solver", self.linear_solver, ("direct", "cg"))

    @property
    def _default_steps(self) -> int:
        return 1000

    def _linearize(self, problem: Problem, x: Point) -> Model:
        curvature = problem.default_curvature if self.hessian == "auto" else self.hessian
        return problem.linearize(x, curvature, self.linear_solver == "cg")

    def _begin(self, problem: Problem, x0: Point) -> tuple[Model, _Memory]:
        shapes = jax.eval_shape(lambda: self._linearize(problem, x0))
        zero, vector = zeros_like_shapes((shapes.cost, shapes.gradient))
        seen, no = Extremes.initial(vector), jnp.array(False)
        return shapes, _Memory(seen, vector, vector, zero, zero, vector, zero, no, no, no, vector)

    def _evaluate(self, problem: Problem, state: State) -> Model:
        return self._linearize(problem, state.trial)

    def _judge(
        self, problem: Problem, state: State, model: Model
    ) -> tuple[Bool[Array, ""], _Memory]:
        memory: _Memory = state.memory
        delta, predicted, fall = memory.delta, memory.predicted, state.model.cost - model.cost
        slope_before, slope_after, squared_length = totals(
            state.model.gradient * delta, model.gradient * delta, (memory.metric * delta) ** 2
        )
        # A change in cost that rounding hides still shows in the slopes at the two ends.
        # Judging by those takes the answer from half the digits to all of them.
        hidden = jnp.maximum(jnp.abs(fall), jnp.abs(predicted)) <= memory.rounding
        fall = jnp.where(hidden, -(slope_before + slope_after) / 2, fall)
        finite = is_finite(state.trial, model)
        if self.damping == "textbook":
            accepted = finite & (fall > 0)
            poor, control = ~accepted, memory.control * jnp.where(accepted, 0.1, 10)
        else:
            valid, length = finite & (predicted > 0), jnp.sqrt(squared_length)
            accepted, poor = (
                valid & (fall > 1e-4 * predicted),
                ~(valid & (fall >= _POOR * predicted)),
            )
            growth = jnp.where(jnp.abs(fall - predicted) < 1e-4 * predicted, 8, 2)
            grown = jnp.maximum(
                memory.control, jnp.where(fall > _GOOD * predicted, growth * length, 0)
            )
            control = jnp.where(poor, length / 2, grown)
        bracketed = finite & (slope_after > 0)
        return accepted, memory._replace(control=control, poor=poor, bracketed=bracketed)

    def _propose(
        self, problem: Problem, state: State, accepted: Bool[Array, ""], tol: Scalar
    ) -> Proposal:
        x, model, memory = state.x, state.model, state.memory
        gauge = Gauge(problem, x, model, memory.seen, tol)
        running = state.status == RUNNING
        fading = jnp.where(state.steps > _PATIENCE, _FADING, 1)
        natural = jnp.where(state.steps == 0, gauge.magnitude, memory.natural * fading)
        fresh = jnp.minimum(memory.columns, _STALE * gauge.sensitivity)
        columns = jnp.maximum(memory.columns / fading, jnp.maximum(fresh, gauge.sensitivity))
        if self.damping == "textbook":
            metric = jnp.ones_like(model.gradient)
            damping = jnp.maximum(memory.control, jnp.finfo(tol.dtype).tiny ** 0.5)
            control = jnp.where(state.steps == 0, _TEXTBOOK_DAMPING, damping)
            step = _textbook_step(problem, x, gauge, System(control, metric, gauge.free, running))
            stuck = memory.small & memory.poor
        else:
            size = norm(columns * gauge.magnitude)
            metric = _metric(gauge, columns, size, natural)
            first = jnp.where(
                size > 0, jnp.maximum(_FIRST * size, 1e-3 * gauge.length), 2 * gauge.length
            )
            control = jnp.where(state.steps == 0, nonzero(first), memory.control)
            system = System(jnp.zeros_like(tol), metric, gauge.free, running)
            step = find_step(problem, x, model, system, gauge.negligible, control)
            stuck = memory.small & (memory.poor | memory.bracketed)

        trial, delta, predicted = take_step(problem, x, model, step.delta)
        status, seen, small = gauge.judge(step, stuck, memory.bracketed)
        no = jnp.array(False)
        memory = _Memory(
            seen,
            natural,
            columns,
            control,
            gauge.cost_rounding,
            delta,
            predicted,
            small,
            no,
            no,
            metric,
        )
        return Proposal(trial, memory, status)


def _metric(gauge: Gauge, columns: Vector, size: Scalar, natural: Vector) -> Vector:
    """D: the lengths of J's `columns`, with a floor.

    Without the floor, a parameter that hardly matters at this point could move to many times
    its own size for free, typically on to a plateau that it never leaves. A start of zero
    says nothing about size, so it gets no floor.
    """
    allowance = jnp.maximum(natural, gauge.seen.magnitude / 4)
    floor = jnp.where(natural == 0, 0, 2 * len(natural) ** -0.5 * size / allowance)
    return nonzero(jnp.maximum(columns, floor))


def _textbook_step(problem: Problem, x: Point, gauge: Gauge, system: System) -> Step:
    model = gauge.model
    damped = find_step(problem, x, model, system, gauge.negligible)

    # Damping alone can make a step small, so convergence is judged on the undamped one.
    def check() -> Step:
        undamped = dataclasses.replace(system, damping=jnp.zeros_like(system.damping))
        return find_step(problem, x, model, undamped, gauge.negligible)._replace(delta=damped.delta)

    verdict = gauge.judge(damped)
    slowing = verdict.small | (verdict.seen.promise <= gauge.squared_rounding)
    unchecked = Step(damped.delta, jnp.full_like(damped.full, jnp.inf), jnp.array(True))
    return when(system.wanted & slowing, check, unchecked)
