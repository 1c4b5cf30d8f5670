"""Derivatives of a solution, from the equations that hold at it and not from the path to it."""

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool

from jaxdescent.core.linear.dense import Vector, equilibration
from jaxdescent.core.problems.functions import symmetric_derivative
from jaxdescent.core.problems.jacobians import linearized
from jaxdescent.core.problems.problem import Point, Problem, Scalar
from jaxdescent.core.solver.solution import Solution
from jaxdescent.runtime.forward_only import forward_only
from jaxdescent.runtime.trees import all_finite, silenced

# Past this many parameters the Hessian is never formed.
_LARGEST_DENSE = 1000
_NO_REVERSE_MODE = (
    "this solve has no reverse-mode derivative, since its data pass through a while_loop. Use "
    "jax.jacfwd or jax.jvp, or write the loop with lax.scan; with diffrax, pass "
    "adjoint=diffrax.DirectAdjoint() to diffeqsolve"
)


def with_implicit_derivatives(problem: Problem, solution: Solution) -> Solution:
    """Give `x` and `cost` their derivatives by the problem's data; zero if they are not finite."""
    usable = all_finite((solution.x, solution.cost, solution.gradient_norm))
    data, static = eqx.partition(problem, eqx.is_inexact_array)
    fixed, static = eqx.partition(static, eqx.is_array)
    x, cost = _at_solution(static, data, fixed, (solution.x, solution.cost), usable)
    return dataclasses.replace(solution, x=x, cost=cost)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_solution(
    static: Problem,
    data: Problem,
    fixed: Problem,
    found: tuple[Point, Scalar],
    usable: Bool[Array, ""],
) -> tuple[Point, Scalar]:
    return found


@partial(_at_solution.defjvp, symbolic_zeros=True)
def _(static: Problem, primals: tuple, tangents: tuple) -> tuple:
    data, fixed, _, usable = primals
    problem, (x, cost) = eqx.combine(data, fixed, static), _at_solution(static, *primals)
    tangent = jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangents[0])
    vary = _varying(problem, silenced(usable, tangent))
    origin = jnp.zeros_like(problem.magnitude(x))

    # A parameter held by a bound moves with that bound.
    gradient, curvature = symmetric_derivative(problem, partial(problem.stationarity, x), origin)
    free, carried = jnp.ones(len(origin), bool), None
    if problem.lower is not None:
        free = jnp.asarray(problem.unblocked(x, -gradient))
        held = vary(lambda p: jnp.where(gradient > 0, p.lower, p.upper))
        carried = jnp.where(free, 0, held)

    push = vary(lambda p: p.stationarity(x, origin))
    if carried is not None:
        push += curvature(carried)

    def multiply(vector: Vector) -> Vector:
        return jnp.where(free, curvature(jnp.where(free, vector, 0)), 0)

    step = _solve(multiply, -push, free, problem.inverse_hessian(x, free))
    if carried is not None:
        step = jnp.where(free, step, carried)

    x_tangent = jax.jvp(lambda step: problem.retract(x, step), (origin,), (step,))[1]
    cost_tangent = vary(lambda p: p.cost(x)) + jnp.sum(gradient * step)
    return (x, cost), silenced(usable, (x_tangent, cost_tangent))


def _varying(problem: Problem, tangent: Problem) -> Callable:
    """f ↦ the change in f(problem) along `tangent`, whose missing leaves stay fixed."""
    moving = jax.tree.map(lambda _, t: t is not None, problem, tangent)
    variable, fixed = eqx.partition(problem, moving)
    leaves, structure = jax.tree.flatten(variable)

    def vary(function: Callable[[Problem], Array]) -> Array:
        def of_leaves(leaves: list) -> Array:
            return function(eqx.combine(jax.tree.unflatten(structure, leaves), fixed))

        along = jax.tree.leaves(tangent)
        if not problem.has_forward_mode:
            return linearized(of_leaves, leaves, forward=False)[1](along)
        change = jax.jvp(of_leaves, (leaves,), (along,))[1]
        if problem.has_reverse_mode:
            return change
        try:  # the data may enter outside the loop
            jax.eval_shape(jax.grad(lambda leaves: of_leaves(leaves).sum()), leaves)
        except ValueError:
            return forward_only(change, _NO_REVERSE_MODE)
        return change

    return vary


def _solve(
    multiply: Callable[[Vector], Vector],
    right: Vector,
    free: Bool[Array, " n"],
    inverse: Callable | None,
) -> Vector:
    """A solution of multiply(step) = right that ignores the null directions."""
    n, eps = len(right), jnp.finfo(right.dtype).eps
    right = jnp.where(free, right, 0)
    if inverse is not None:
        return lax.custom_linear_solve(multiply, right, lambda _, b: inverse(b), symmetric=True)
    if n > _LARGEST_DENSE:
        tol = float(eps) ** 0.6
        return lax.custom_linear_solve(
            multiply, right, lambda f, b: cg(f, b, tol=tol, maxiter=n)[0], symmetric=True
        )
    matrix = jax.vmap(multiply, out_axes=1)(jnp.eye(n, dtype=right.dtype))
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    lengths = lax.stop_gradient(equilibration(matrix))
    scaled = matrix / jnp.outer(lengths, lengths)
    pseudo_inverse = jnp.linalg.pinv(scaled, rtol=(8 + 2 * n**0.5) * eps)
    return pseudo_inverse @ (right / lengths) / lengths
