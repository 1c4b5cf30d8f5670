"""`least_squares` and `minimize`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxtyping import PyTree

from jaxdescent.core.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.core.methods.method import Method, check_method
from jaxdescent.core.problems.block_formulation import formulate
from jaxdescent.core.problems.blocks import (
    Blocks,
    is_blocks,
    refuse_with_blocks,
    refuse_without_blocks,
)
from jaxdescent.core.problems.bounds import read_bounds
from jaxdescent.core.problems.formulation import Formulation, Function, capture, example_of
from jaxdescent.core.problems.losses import Loss, read_loss
from jaxdescent.core.solver.blocks import linear_solver_of, solve_blocks
from jaxdescent.core.solver.loop import solve
from jaxdescent.core.solver.solution import Solution
from jaxdescent.runtime.checks import check_count, check_function, check_number
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import as_parameters, float_width
from jaxdescent.runtime.snapshots import snapshot_of
from jaxdescent.runtime.tracing import Closed

_DEFAULT = LevenbergMarquardt()


def least_squares(
    residual: Function | Blocks,
    x0: PyTree,
    args: PyTree = None,
    *,
    method: Method = _DEFAULT,
    bounds: tuple[PyTree, PyTree] | None = None,
    loss: Loss | None = None,
    jacobian: Function | None = None,
    hessian: Function | None = None,
    retract: Function | Mapping[str, Function] | None = None,
    tangent: PyTree = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    has_aux: bool = False,
    fixed: Mapping[str, Any] | None = None,
    progress: Callable | bool | None = None,
) -> Solution:
    """Minimise ½ Σ r², where r = residual(x, args).

    The call compiles itself, and works under `jit`, `vmap` and `grad`. A numerical failure is
    reported in the result's `status`, and is never raised.

    Args:
        residual: Gives any pytree of real or complex arrays. Or, for a large sparse problem,
            `ResidualBlocks` or a list of them; `x0`, `retract` and `tangent` are then dicts by
            variable, and each side of `bounds` may be.
        x0: The start, a pytree of real numbers. Its float width is that of the solve.
        args: The data. Any object; its values may change without a new compilation.
        method: `LevenbergMarquardt` by default, or any other `Method`.
        bounds: `(lower, upper)`, each None, a number, or shaped like `x0`. A start outside
            them is moved to the nearest point inside.
        loss: A robust loss, which makes the cost ½ Σ ρ(r²).
        jacobian: `jacobian(x, args)` gives ∂r/∂x, as a matrix or as `jax.jacfwd` would.
        hessian: `hessian(x, args)` gives the Hessian of the cost, for the methods that use it.
        retract: `retract(x, step)` replaces `x + step`, for parameters on a manifold.
        tangent: An example of a step for `retract`, if it is not shaped like `x0`.
        tol: Stop once the undamped step would change neither the cost nor any parameter by more
            than this share. By default 1e-8 in float64 and 2e-6 in float32; 0 asks for the most.
        max_steps: The limit on trial points. Each method has its own default.
        history: Whether to record every step, in arrays of `max_steps + 1` rows.
        has_aux: `residual` returns `(r, aux)`, and the result's `aux` is that of its `x`.
        fixed: For `ResidualBlocks`, what stays at its start: by variable, the indices of blocks,
            or a mask of blocks or of their entries.
        progress: For `ResidualBlocks`, True for a progress bar, or a function `(done, total)` of
            steps. If it has a parameter named `cost`, it gets that too.

    >>> t = jnp.linspace(0, 1, 20)
    >>> def residual(p, y):
    ...     return p["height"] * jnp.exp(-p["rate"] * t) - y
    >>> solution = jd.least_squares(residual, {"height": 1, "rate": 1}, 2.5 * jnp.exp(-1.5 * t))
    >>> solution.x["rate"].round(4).item(), solution.message
    (1.5, 'Converged.')
    """
    options = _Options(method, bounds, tangent, tol, max_steps, history)
    if is_blocks(residual):
        refuse_with_blocks(args=args, jacobian=jacobian, hessian=hessian, has_aux=has_aux or None)
        options = options._replace(bounds=None).checked(x0)
        formulation = formulate(
            residual,
            x0,
            bounds=bounds,
            loss=read_loss(loss),
            retract=retract,
            tangent=tangent,
            fixed=fixed,
            linear_solver=linear_solver_of(method),
        )
        return solve_blocks(formulation, method, tol, options.max_steps, options.history, progress)
    if fixed is not None or progress or isinstance(retract, Mapping):
        refuse_without_blocks(fixed=fixed, progress=progress, retract=retract)
    functions = {"residual": residual, "jacobian": jacobian, "hessian": hessian}
    build = Formulation.residual_problem
    return _read_and_solve(
        build, functions, {"loss": read_loss(loss)}, retract, x0, args, options, has_aux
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
    has_aux: bool = False,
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
    options = _Options(method, bounds, tangent, tol, max_steps, history)
    functions = {"objective": objective, "gradient": gradient, "hessian": hessian}
    build = Formulation.objective_problem
    return _read_and_solve(build, functions, {}, retract, x0, args, options, has_aux)


class _Options(NamedTuple):
    method: Method
    bounds: tuple[PyTree, PyTree] | None
    tangent: PyTree
    tol: float | None
    max_steps: int | None
    history: bool

    def checked(self, x0: PyTree) -> "_Options":
        check_method(self.method)
        if self.tol is not None:
            check_number("tol", self.tol, 0, 1)
        if self.max_steps is not None:
            check_count("max_steps", self.max_steps)
        steps = None if self.max_steps is None else int(self.max_steps)
        bounds = read_bounds(self.bounds, x0)
        return self._replace(bounds=bounds, max_steps=steps, history=bool(self.history))


def _read_and_solve(
    build: Callable,
    functions: dict[str, Any],
    extras: dict[str, Any],
    retract: Any,
    x0: PyTree,
    args: PyTree,
    options: _Options,
    has_aux: bool,
) -> Solution:
    """`functions` are the user's, by the names under which `build` takes them; the first is due."""
    x0, main = as_parameters("x0", x0), next(iter(functions))
    options, dtype = options.checked(x0), float_width(x0, args)
    check_function("retract", retract, "(x, step)")
    if retract is not None and (options.bounds is not None or functions["hessian"] is not None):
        raise ValueError("retract cannot be combined with bounds or hessian, which refer to flat x")
    if options.tangent is not None and retract is None:
        raise ValueError("tangent describes the steps of retract; pass retract too")

    point, move = example_of(x0, dtype), None
    closed = {
        name: capture(name, function, point, args) if name == main or function is not None else None
        for name, function in functions.items()
    }
    if retract is not None:
        step = point if options.tangent is None else example_of(options.tangent, dtype)
        move = snapshot_of("retract", retract, point, step)
    options = options._replace(method=options.method._captured(point))
    return _solve(build, closed | extras, main if has_aux else None, move, x0, dtype, options)


@compiled
def _solve(
    build: Callable,
    parts: dict[str, Any],
    with_aux: str | None,
    retract: Closed | None,
    x0: PyTree,
    dtype: Any,
    options: _Options,
) -> Solution:
    method, bounds, tangent, tol, max_steps, history = options
    both = None if with_aux is None else parts[with_aux]
    if with_aux is not None and both is not None:
        if not isinstance(both.shapes, tuple | list) or len(both.shapes) != 2:
            raise TypeError(f"with has_aux=True, {with_aux} must return a pair (values, aux)")
        parts = parts | {with_aux: lambda x: both(x)[0]}
    formulation = Formulation(x0, dtype, bounds, retract, tangent)
    problem = build(formulation, **parts)
    solution = solve(
        problem, formulation.start, method, tol=tol, max_steps=max_steps, history=history
    )
    unflatten, log = formulation.layout.unflatten, solution.history
    if log is not None:
        log = dataclasses.replace(log, x=unflatten(log.x))
    x = unflatten(solution.x)
    return dataclasses.replace(solution, x=x, history=log, aux=None if both is None else both(x)[1])
