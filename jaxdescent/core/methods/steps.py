"""From a quadratic model to a step: damped, inside a trust region, within bounds."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxdescent.core.linear.conjugate_gradients import truncated_cg
from jaxdescent.core.linear.dense import Vector, nonzero, norm, totals
from jaxdescent.core.problems.problem import Model, Point, Problem, Scalar, System
from jaxdescent.runtime.branching import any_member
from jaxdescent.runtime.trees import select

_MOST_SOLVES = 12
_RADIUS_SLACK = 1.1
_MOST_ACTIVE_SETS = 3


class Step(NamedTuple):
    delta: Vector
    # The step at the system's own damping, whatever the radius; infinite if not found.
    full: Vector
    convex: Bool[Array, ""]  # whether the model has a minimum at that damping
    damping: Scalar  # that gave `delta`
    correction: Vector | None = None  # of second order, which the quadratic model cannot judge
    settled: Bool[Array, ""] | None = None  # the method can no longer lower the cost appreciably


class Move(NamedTuple):
    """A step as it will be taken, after bounds have cut it."""

    trial: Point
    delta: Vector
    predicted: Scalar  # the fall in cost that the model predicts


def find_step(
    problem: Problem,
    x: Point,
    model: Model,
    system: System,
    negligible: Vector,
    radius: Scalar | None = None,
) -> Step:
    """Minimise the damped model; given a radius, over ‖metric·δ‖ ≤ radius."""

    def solve(system: System) -> Step:
        if model.matrix is None and not problem.is_sparse:
            return Step(
                *truncated_cg(problem, x, model, system, negligible, radius), system.damping
            )
        if radius is not None:
            return _trust_region_step(problem, x, model, system, radius)
        step, _, escape, found = problem.solve(x, model, system)
        convex = jnp.array(True) if escape is None else ~escape.any()
        return Step(step, _if_found(step, found), convex, system.damping)

    if system.free is None:
        return solve(system)

    # A parameter on its bound may want to leave the box only because of its coupling with the
    # others. Hold it there too, and solve again.
    def refine(carry: tuple) -> tuple:
        count, wanted, free, previous = carry
        step = solve(dataclasses.replace(system, free=free, wanted=system.wanted & wanted))
        step = step._replace(delta=jnp.where(free, step.delta, 0))
        step = select(count == 0, step, previous._replace(delta=step.delta, damping=step.damping))
        allowed = free & problem.unblocked(x, step.delta)
        again = system.wanted & (allowed != free).any() & (count + 1 < _MOST_ACTIVE_SETS)
        return count + 1, again, allowed, step

    blank = Step(negligible, negligible, jnp.array(True), system.damping)
    start = (0, jnp.array(True), system.free, blank)
    return lax.while_loop(lambda carry: carry[1], refine, start)[3]


def _if_found(step: Vector, found: Bool[Array, ""] | None) -> Vector:
    return step if found is None else jnp.where(found, step, jnp.inf)


def _trust_region_step(
    problem: Problem, x: Point, model: Model, system: System, radius: Scalar
) -> Step:
    """Raise the damping from zero until the step fits, by Newton's method on 1/‖step‖ (Moré)."""
    metric = system.metric

    def attempt(carry: tuple) -> tuple:
        count, wanted, damping, delta, first = carry
        solved = problem.solve(
            x, model, dataclasses.replace(system, damping=damping, wanted=wanted, needs_slope=True)
        )
        length = norm(metric * solved.step)
        again = length > _RADIUS_SLACK * radius
        raised = damping + (length - radius) * length**2 / (radius * solved.slope)
        if solved.escape is not None:
            unbounded = solved.escape.any()
            bend = solved.escape @ problem.operator(x, model)(solved.escape)
            least = -bend / nonzero(jnp.sum((metric * solved.escape) ** 2))
            steepness = norm(system.restrict(model.gradient) / metric) / radius
            convexifying = 2 * jnp.maximum(least, damping) + 1e-3 * steepness
            raised, again = jnp.where(unbounded, convexifying, raised), again | unbounded
        # Should the solves run out first, the last step is cut to fit.
        fitted = solved.step * jnp.where(length > _RADIUS_SLACK * radius, radius / length, 1)
        first = select(count == 0, (_if_found(solved.step, solved.found), solved.escape), first)
        again &= wanted & jnp.isfinite(raised)
        return (
            count + 1,
            again,
            jnp.where(again, raised, damping),
            jnp.where(wanted, fitted, delta),
            first,
        )

    def unfinished(carry: tuple) -> Bool[Array, ""]:
        return (carry[0] < _MOST_SOLVES) & any_member(carry[1])

    zero = jnp.zeros_like(metric)
    start = (
        jnp.int32(0),
        system.wanted,
        system.damping,
        zero,
        (zero, zero if model.exact else None),
    )
    *_, damping, delta, (full, escape) = lax.while_loop(unfinished, attempt, start)
    if escape is None:
        return Step(delta, full, jnp.array(True), damping)

    # Spend what is left of the radius on the way down: this is what leaves a saddle.
    slope = (model.gradient + problem.operator(x, model)(delta)) @ escape
    distance = jnp.maximum(radius - norm(metric * delta), 0) / nonzero(norm(metric * escape))
    delta += jnp.where(slope > 0, -distance, distance) * escape
    return Step(delta, full, ~escape.any(), damping)


def take_step(problem: Problem, x: Point, model: Model, step: Step) -> Move:
    move = _within_bounds(problem, x, model, step.delta)
    if step.correction is None:
        return move
    delta = move.delta + jnp.where((move.delta == step.delta).all(), step.correction, 0)
    if problem.lower is None:
        return Move(problem.retract(x, delta), delta, move.predicted)
    inside = (problem.project(x + delta) == x + delta).all() & (delta != move.delta).any()
    return select(inside, Move(x + delta, delta, move.predicted), move)


def _within_bounds(problem: Problem, x: Point, model: Model, delta: Vector) -> Move:
    multiply = problem.operator(x, model)

    def move(trial: Point, delta: Vector) -> Move:
        slope, bend, size = totals(
            delta * model.gradient, delta * multiply(delta), jnp.abs(model.diagonal) * delta**2
        )
        if not model.exact:
            # JᵀJ cannot resolve the curvature along a very weak direction. A full Gauss-Newton
            # step has as much of it as of slope.
            bend = jnp.where(jnp.abs(slope) < 16 * problem.precision(x) * size, -slope, bend)
        return Move(trial, delta, -slope - bend / 2)

    if problem.lower is None or problem.upper is None:
        return move(problem.retract(x, delta), delta)

    # Clipping goes further, but only stopping at the first bound is sure to go downhill.
    bound = jnp.where(delta > 0, problem.upper, problem.lower)
    room = jnp.where(delta != 0, (bound - x) / delta, jnp.inf)
    share = jnp.minimum(room.min(), 1)
    clipped = move(problem.project(x + delta), jnp.minimum(room, 1) * delta)
    stopped = move(
        problem.project(jnp.where(room <= share, bound, x + share * delta)), share * delta
    )
    return select((share == 0) | ~(stopped.predicted > clipped.predicted), clipped, stopped)
