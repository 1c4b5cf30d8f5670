"""`least_squares` and `minimize`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from jaxdescent.core.methods.chain import check_method
from jaxdescent.core.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.core.problems.formulation import Formulation, Function, check_bounds
from jaxdescent.core.problems.losses import Loss, check_loss
from jaxdescent.core.solver.loop import Method, solve
from jaxdescent.core.solver.solution import Solution
from jaxdescent.runtime.checks import check_count, check_function, check_number
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import as_parameters

_DEFAULT = LevenbergMarquardt()


def least_squares(
    residual: Function,
    x0: PyTree,
    args: PyTree = None,
    *,
    method: Method = _DEFAULT,
    bounds: tuple[PyTree, PyTree] | None = None,
    loss: Loss | None = None,
    jacobian: Function | None = None,
    hessian: Function | None = None,
    retract: Function | None = None,
    tangent: PyTree = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
) -> Solution:
    """Minimise ½ Σ r², where r = residual(x, args).

    The call compiles itself, and works under `jit`, `vmap` and `grad`. A numerical failure is
    reported in the result's `status`, and is never raised.

    Args:
        residual: Gives any pytree of real or complex arrays.
        x0: The start, a pytree of real numbers. Its float width is that of the solve.
        args: The data. Arrays and floats may change between calls without a new compilation.
        method: `LevenbergMarquardt`, `GaussNewton`, `Newton`, `Optax`, a `Chain` or a cascade.
        bounds: `(lower, upper)`, each None, a number, or shaped like `x0`. A start outside
            them is moved to the nearest point inside.
        loss: A robust loss, which makes the cost ½ Σ ρ(r²).
        jacobian: `jacobian(x, args)` gives ∂r/∂x, as a matrix or as `jax.jacfwd` would.
        hessian: `hessian(x, args)` gives the Hessian of the cost, for the methods that use it.
        retract: `retract(x, step)` replaces `x + step`, for parameters on a manifold.
        tangent: An example of a step for `retract`, if it is not shaped like `x0`.
        tol: Stop once the undamped step would change no parameter by more than this share
            of its size. By default 1e-8 in float64 and 2e-6 in float32; 0 asks for the most.
        max_steps: The limit on trial points. Each method has its own default.
        history: Whether to record every step, in arrays of `max_steps + 1` rows.

    >>> t = jnp.linspace(0, 1, 20)
    >>> def residual(p, y):
    ...     return p["height"] * jnp.exp(-p["rate"] * t) - y
    >>> solution = jd.least_squares(residual, {"height": 1, "rate": 1}, 2.5 * jnp.exp(-1.5 * t))
    >>> solution.x["rate"].round(4).item(), solution.message
    (1.5, 'Converged.')
    """
    check_function("residual", residual, "(x, args)", optional=False)
    check_function("jacobian", jacobian, "(x, args)")
    check_loss(loss)
    pose = (Formulation.residual_problem, residual, _with_floats(loss), jacobian, hessian)
    return _check_and_solve(
        pose, x0, args, method, bounds, retract, tangent, tol, max_steps, history
    )


def minimize(
    objective: Function,
    x0: PyTree,
    args: PyTree = None,
    *,
    method: Method = _DEFAULT,
    bounds: tuple[PyTree, PyTree] | None = None,
    gradient: Function | None = None,
    hessian: Function | None = None,
    retract: Function | None = None,
    tangent: PyTree = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
) -> Solution:
    """Minimise objective(x, args): one number, or a pytree of terms to be summed.

    For one number, `LevenbergMarquardt` uses the exact Hessian. For terms, which must then be
    non-negative, it and `GaussNewton` use Σ ∇f∇fᵀ / 2f (Chen, 2011, section 2.1).

    Args:
        gradient: `gradient(x, args)` gives the derivative of what `objective` returns.

    The other arguments are those of `least_squares`.

    >>> jd.minimize(lambda x, _: jnp.cosh(x - 2), 0.0).x.round(4).item()
    2.0
    """
    check_function("objective", objective, "(x, args)", optional=False)
    check_function("gradient", gradient, "(x, args)")
    pose = (Formulation.objective_problem, objective, gradient, hessian)
    return _check_and_solve(
        pose, x0, args, method, bounds, retract, tangent, tol, max_steps, history
    )


def _with_floats(tree: PyTree) -> PyTree:
    """A new Python integer would compile the solve again, and a new float does not."""
    return jax.tree.map(lambda leaf: float(leaf) if isinstance(leaf, int) else leaf, tree)


def _check_and_solve(
    pose: tuple[Callable | Any, ...],
    x0: PyTree,
    args: PyTree,
    method: Method,
    bounds: tuple[PyTree, PyTree] | None,
    retract: Function | None,
    tangent: PyTree,
    tol: float | None,
    max_steps: int | None,
    history: bool,
) -> Solution:
    x0, hessian = as_parameters("x0", x0), pose[-1]
    check_method(method)
    check_function("hessian", hessian, "(x, args)")
    check_function("retract", retract, "(x, step)")
    if bounds is not None:
        check_bounds(bounds, x0)
        bounds = _with_floats(bounds)
    if retract is not None and (bounds is not None or hessian is not None):
        raise ValueError("retract cannot be combined with bounds or hessian, which refer to flat x")
    if tangent is not None and retract is None:
        raise ValueError("tangent describes the steps of retract; pass retract too")
    if tol is not None:
        check_number("tol", tol, 0, 1)
    if max_steps is not None:
        check_count("max_steps", max_steps)
        max_steps = int(max_steps)
    return _solve(pose, x0, args, method, bounds, retract, tangent, tol, max_steps, bool(history))


@compiled
def _solve(
    pose: tuple[Callable | Any, ...],
    x0: PyTree,
    args: PyTree,
    method: Method,
    bounds: tuple[PyTree, PyTree] | None,
    retract: Function | None,
    tangent: PyTree,
    tol: float | None,
    max_steps: int | None,
    history: bool,
) -> Solution:
    formulation = Formulation(x0, args, bounds, retract, tangent)
    problem = pose[0](formulation, *pose[1:])
    solution = solve(
        problem, formulation.start, method, tol=tol, max_steps=max_steps, history=history
    )
    unflatten, log = formulation.layout.unflatten, solution.history
    if log is not None:
        log = dataclasses.replace(log, x=unflatten(log.x))
    return dataclasses.replace(solution, x=unflatten(solution.x), history=log)
