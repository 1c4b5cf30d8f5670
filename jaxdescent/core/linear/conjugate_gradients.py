"""Steps from products with the Hessian alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdescent.core.linear.dense import Vector, distance_to_sphere
from jaxdescent.core.problems.problem import Model, Point, Problem, Scalar, System

_MOST_ITERATIONS = 2000
# How far the linear residual must fall. A rough step will do, unless it looks like convergence.
_ROUGH, _FINE = 1e-2, 1e-5


class Search(NamedTuple):
    iterations: Int[Array, ""]
    step: Vector
    remainder: Vector
    direction: Vector
    energy: Scalar  # of the remainder, under the preconditioner
    cut: Bool[Array, ""]  # by the radius, or by a direction without curvature
    convex: Bool[Array, ""]


def conjugate_gradients(
    multiply: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    right: Vector,
    share: Callable[[Vector], Scalar | float],
    limit: Int[Array, ""] | int,
    room: Callable[[Vector, Vector], Scalar] | None = None,
    indefinite: bool = False,
) -> tuple[Search, Bool[Array, ""]]:
    """Solve multiply(step) = right. Returns where the search ended, and whether that solves it.

    Args:
        share: Given the step so far, the share of the first residual that may remain.
        limit: On the iterations.
        room: How far one may go from a step in a direction.
        indefinite: Go on past negative curvature, to the saddle.
    """
    direction = precondition(right)
    initial = right @ direction

    def solved(search: Search) -> Bool[Array, ""]:
        return search.energy <= share(search.step) ** 2 * initial

    def advance(search: Search) -> Search:
        iterations, step, remainder, direction, energy, _, convex = search
        product = multiply(direction)
        bend = direction @ product
        cut = ~((jnp.abs(bend) if indefinite else bend) > 0)
        distance = energy / jnp.where(cut, 1, bend)
        if room is None:
            distance = jnp.where(cut, jnp.where(iterations == 0, 1.0, 0.0), distance)
        else:
            most = room(step, direction)
            cut |= distance > most
            distance = jnp.where(cut, most, distance)
        step, remainder = step + distance * direction, remainder - distance * product
        preconditioned = precondition(remainder)
        next_energy = remainder @ preconditioned
        direction = preconditioned + next_energy / energy * direction
        convex &= bend >= 0
        return Search(iterations + 1, step, remainder, direction, next_energy, cut, convex)

    def searching(search: Search) -> Bool[Array, ""]:
        return ~search.cut & ~solved(search) & (search.iterations < limit)

    no = jnp.array(False)
    start = Search(jnp.int32(0), 0 * direction, right, direction, initial, no, ~no)
    search = lax.while_loop(searching, advance, start)
    return search, solved(search) & ~search.cut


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
    fine = max(_FINE, 100 * problem.precision(x))

    def room(step: Vector, direction: Vector) -> Scalar:
        assert radius is not None
        return distance_to_sphere(system.metric * step, system.metric * direction, radius)

    search, found = conjugate_gradients(
        lambda vector: system.restrict(multiply(vector) + system.shift * vector),
        lambda vector: system.restrict(precondition(vector)),
        system.restrict(-model.gradient),
        lambda step: jnp.where((jnp.abs(step) <= negligible).all(), fine, _ROUGH),
        jnp.where(system.wanted, min(_MOST_ITERATIONS, 10 + 4 * len(negligible)), 0),
        None if radius is None else room,
    )
    return search.step, jnp.where(found, search.step, jnp.inf), search.convex | (not model.exact)
