"""Steps from products with the Hessian alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdescent.core.linear.dense import Vector, distance_to_sphere, nonzero
from jaxdescent.core.problems.problem import Model, Point, Problem, Scalar, System

_MOST_ITERATIONS = 2000
# How far the linear residual must fall. A rough step will do, unless it looks like convergence.
_ROUGH, _FINE = 1e-2, 1e-5


class _Search(NamedTuple):
    iterations: Int[Array, ""]
    step: Vector
    remainder: Vector
    direction: Vector
    energy: Scalar  # of the remainder, under the preconditioner
    cut: Bool[Array, ""]  # by the radius, or by a direction without curvature
    convex: Bool[Array, ""]


def truncated_cg(
    problem: Problem,
    x: Point,
    model: Model,
    system: System,
    negligible: Vector,
    radius: Scalar | None,
) -> tuple[Vector, Vector, Bool[Array, ""]]:
    """Steihaug's preconditioned conjugate gradients. Returns the fields of a `Step`."""
    multiply = problem.operator(x, model)
    precondition = problem.preconditioner(x, model, system.shift)
    remainder = system.restrict(-model.gradient)
    direction = system.restrict(precondition(remainder))
    initial = remainder @ direction
    fine = max(_FINE, 100 * problem.precision(x))

    def solved(search: _Search) -> Bool[Array, ""]:
        share = jnp.where((jnp.abs(search.step) <= negligible).all(), fine, _ROUGH)
        return search.energy <= share**2 * initial

    def advance(search: _Search) -> _Search:
        iterations, step, remainder, direction, energy, _, _ = search
        product = system.restrict(multiply(direction) + system.shift * direction)
        bend = direction @ product
        distance = energy / nonzero(bend)
        if radius is None:
            cut = ~(bend > 0)
            distance = jnp.where(cut, jnp.where(iterations == 0, 1.0, 0.0), distance)
        else:
            room = distance_to_sphere(system.metric * step, system.metric * direction, radius)
            cut = ~(bend > 0) | (distance > room)
            distance = jnp.where(cut, room, distance)
        step, remainder = step + distance * direction, remainder - distance * product
        preconditioned = system.restrict(precondition(remainder))
        next_energy = remainder @ preconditioned
        direction = preconditioned + next_energy / energy * direction
        convex = (bend >= 0) | (not model.exact)
        return _Search(iterations + 1, step, remainder, direction, next_energy, cut, convex)

    def searching(search: _Search) -> Bool[Array, ""]:
        limit = min(_MOST_ITERATIONS, 10 + 4 * len(remainder))
        return system.wanted & ~search.cut & ~solved(search) & (search.iterations < limit)

    no = jnp.array(False)
    start = _Search(jnp.int32(0), 0 * direction, remainder, direction, initial, no, ~no)
    search = lax.while_loop(searching, advance, start)
    found = solved(search) & ~search.cut
    return search.step, jnp.where(found, search.step, jnp.inf), search.convex
