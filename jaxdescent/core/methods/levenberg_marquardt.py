"""Damped steps: Levenberg-Marquardt, by a trust region or by the textbook rule."""

import dataclasses
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdescent.core.batching import when
from jaxdescent.core.checks import check_choice
from jaxdescent.core.convergence import Extremes, Gauge, cost_rounding
from jaxdescent.core.linalg import Vector, nonzero, norm
from jaxdescent.core.loop import Iterative, Proposal, State, is_finite
from jaxdescent.core.problem import Model, Point, Problem, Scalar, System
from jaxdescent.core.saving import saveable
from jaxdescent.core.status import RUNNING
from jaxdescent.core.steps import Step, find_step, take_step
from jaxdescent.core.trees import zeros_like_shapes

# Chen starts at 10⁻³ with the Hessian of Σr², which is twice ours.
_TEXTBOOK_DAMPING = 5e-4
# Shares of the predicted fall in cost, below or above which the trust region changes.
_POOR, _GOOD = 0.25, 0.75


class _Memory(NamedTuple):
    seen: Extremes
    sized: Bool[Array, " n"]  # the start was not zero, so it says how large the parameter is
    control: Scalar  # the radius, or the textbook's λ
    # The last step, and what came of it.
    delta: Vector
    length: Scalar
    predicted: Scalar
    small: Bool[Array, ""]
    ratio: Scalar
    bracketed: Bool[Array, ""]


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
        sized, no = problem.magnitude(x0) > 0, jnp.array(False)
        return shapes, _Memory(
            Extremes.initial(vector), sized, zero, vector, zero, zero, no, zero, no
        )

    def _evaluate(self, problem: Problem, state: State) -> Model:
        if not problem.costly_curvature:
            return self._linearize(problem, state.trial)
        cost = problem.cost(state.trial)
        hopeful = cost <= state.model.cost + cost_rounding(problem, state.x, state.model)
        wanted = (hopeful | state.memory.small | (state.steps < 0)) & (state.status == RUNNING)
        rejected = dataclasses.replace(state.model, cost=cost)
        return when(wanted, lambda: self._linearize(problem, state.trial), rejected)

    def _judge(
        self, problem: Problem, state: State, model: Model
    ) -> tuple[Bool[Array, ""], _Memory]:
        memory: _Memory = state.memory
        fall = state.model.cost - model.cost
        slopes = [jnp.sum(at.gradient * memory.delta) for at in (state.model, model)]
        # A change in cost that rounding hides still shows in the slopes at the two ends.
        # Judging by those takes the answer from half the digits to all of them.
        rounding = cost_rounding(problem, state.x, state.model)
        hidden = jnp.maximum(jnp.abs(fall), jnp.abs(memory.predicted)) <= rounding
        fall = jnp.where(hidden, -(slopes[0] + slopes[1]) / 2, fall)
        finite = is_finite(state.trial, model)
        ratio = jnp.where(finite & (memory.predicted > 0), fall / memory.predicted, -1)
        accepted = fall > 0 if self.damping == "textbook" else ratio > 1e-4
        return accepted, memory._replace(ratio=ratio, bracketed=finite & (slopes[1] > 0))

    def _propose(
        self, problem: Problem, state: State, accepted: Bool[Array, ""], tol: Scalar
    ) -> Proposal:
        x, model, memory = state.x, state.model, state.memory
        gauge = Gauge(problem, x, model, memory.seen, tol)
        running = state.status == RUNNING
        if self.damping == "textbook":
            metric = jnp.ones_like(model.gradient)
            damping = memory.control * jnp.where(accepted, 0.1, 10)
            damping = jnp.maximum(damping, jnp.finfo(tol.dtype).tiny ** 0.5)
            control = jnp.where(state.steps == 0, _TEXTBOOK_DAMPING, damping)
            step = _textbook_step(problem, x, gauge, System(control, metric, gauge.free, running))
            stuck = memory.small & ~accepted
        else:
            metric = _metric(gauge, memory.sized)
            control = jnp.where(state.steps == 0, _first_radius(gauge, metric), _radius(memory))
            system = System(jnp.zeros_like(tol), metric, gauge.free, running)
            step = find_step(problem, x, model, system, gauge.negligible, control)
            stuck = memory.small & ((memory.ratio < _POOR) | memory.bracketed)

        move = take_step(problem, x, model, step.delta)
        status = gauge.status(step, stuck, memory.bracketed)
        memory = memory._replace(
            seen=gauge.remember(step),
            control=control,
            delta=move.delta,
            length=norm(metric * step.delta),
            predicted=move.predicted,
            small=gauge.is_small(step.delta),
        )
        return Proposal(move.trial, memory, status)


def _metric(gauge: Gauge, sized: Bool[Array, " n"]) -> Vector:
    """D: the greatest length that each column of J has had, with a floor.

    Without the floor, a parameter that hardly matters at this point could move to many times
    its own size for free, typically on to a plateau that it never leaves.
    """
    sensitivity = gauge.seen.sensitivity
    typical = jnp.sqrt(jnp.mean((sensitivity * gauge.magnitude) ** 2))
    floor = jnp.where(sized, 0.1 * typical / gauge.seen.magnitude, 0)
    return nonzero(jnp.maximum(sensitivity, floor))


def _first_radius(gauge: Gauge, metric: Vector) -> Scalar:
    size = norm(metric * gauge.magnitude)
    at_origin = nonzero(jnp.maximum(gauge.length, norm(gauge.gradient / metric)))
    return jnp.where(size > 0, jnp.maximum(size, 1e-3 * gauge.length), 2 * at_origin)


def _radius(memory: _Memory) -> Scalar:
    growth = jnp.where(jnp.abs(memory.ratio - 1) < 1e-4, 8, 2)
    kept = jnp.where(memory.ratio > _GOOD, growth * memory.length, 0)
    return jnp.where(memory.ratio < _POOR, memory.length / 2, jnp.maximum(memory.control, kept))


def _textbook_step(problem: Problem, x: Point, gauge: Gauge, system: System) -> Step:
    model = gauge.model
    damped = find_step(problem, x, model, system, gauge.negligible)

    # Damping alone can make a step small, so convergence is judged on the undamped one.
    def check() -> Step:
        undamped = dataclasses.replace(system, damping=jnp.zeros_like(system.damping))
        return find_step(problem, x, model, undamped, gauge.negligible)._replace(delta=damped.delta)

    slowing = gauge.is_small(damped.delta) | (gauge.promise(damped) <= gauge.rounding**2)
    unchecked = Step(damped.delta, jnp.full_like(damped.full, jnp.inf), jnp.array(True))
    return when(system.wanted & slowing, check, unchecked)
