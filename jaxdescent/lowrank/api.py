"""`factorize`."""

import contextlib
import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxdescent.core.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.core.methods.method import Method, check_method
from jaxdescent.core.solver.loop import default_tolerance
from jaxdescent.lowrank.inputs import read_factor, read_matrix, thinned, width_of
from jaxdescent.lowrank.observations import Observations, Sparse
from jaxdescent.lowrank.restarts import Plan, Progress, Tally, search, search_in_steps
from jaxdescent.lowrank.result import Factorization, coefficients_of
from jaxdescent.lowrank.task import Task, conclude, pose
from jaxdescent.runtime import checks
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import array_module, is_traced
from jaxdescent.runtime.sharding import flat_mesh

_RESTARTS = 10
# Past this many unknowns the default method stops factoring the Hessian.
_LARGEST_DIRECT = 3000
_APPROXIMATIONS: dict[str, Any] = {"kaufman": "kaufman", "full": "gauss_newton"}


def factorize(
    matrix: Any,
    rank: int,
    *,
    mask: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    init: ArrayLike | Factorization | None = None,
    restarts: int | None = None,
    method: Method | None = None,
    weights: ArrayLike | None = None,
    ridge: float | Array = 0.0,
    shape: tuple[int, int] | None = None,
    jacobian: Literal["kaufman", "full"] = "kaufman",
    agree: int = 2,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: Progress | None = None,
    mesh: Mesh | None = None,
) -> Factorization:
    """Fit matrix ≈ left @ right.T to the observed entries, by variable projection.

    It minimises ½ Σ wᵢⱼ(mᵢⱼ − leftᵢ·rightⱼ)² + ½ ridge·(‖left‖² + ‖right‖²). Only the factor
    with fewer rows is iterated on; the other is solved for at every step (Chen, 2011, section 3).
    The call compiles itself, and works under `jit`, `vmap` and `grad`.

    Results have the float width of the matrix. Hard problems need float64 on the way, so a plain
    call on a CPU always computes in it. Elsewhere, float32 finds the best optimum less often.

    Args:
        matrix: An array with NaN for missing entries. Or, never made dense, a tuple
            `(rows, columns, values)` or a SciPy sparse matrix, whose other entries are missing.
        rank: The number of columns of each factor.
        mask: True where an entry is observed. Whatever the other entries hold is ignored.
        key: For the random starts. By default `jax.random.key(0)`.
        init: The first start: a left factor, or an earlier result.
        restarts: The most starts to run, `init` among them. By default 10, or 1 with `init`.
        method: By default `LevenbergMarquardt(damping="textbook")`, with conjugate gradients
            once the shorter factor has more than 3,000 elements. Past 8,000 every method uses them.
        weights: wᵢⱼ ≥ 0, shaped like the values. An entry of zero weight is missing.
        ridge: The penalty on the size of the factors, in the units of the matrix.
        shape: Of a sparse matrix. By default, just enough for its entries.
        jacobian: `"full"` gives Chen's Gauss-Newton matrix. `"kaufman"` drops the term of the
            Jacobian that vanishes with the errors, and is faster. Exact Hessians ignore this.
        agree: Stop once this many starts have ended at the least cost.
        tol, max_steps, history: As for `least_squares`, for each solve.
        progress: Called after each start, with their number, its cost and the least so far.
        mesh: Devices among which to divide the longer side of the matrix.

    >>> matrix = jnp.array([[1, 2, 3], [2, 4, 6], [3, 6, jnp.nan]])
    >>> jd.lowrank.factorize(matrix, 1).completed[2, 2].round(3).item()
    9.0
    """
    checks.check_choice("jacobian", jacobian, tuple(_APPROXIMATIONS))
    checks.check_function("progress", progress, "(starts, cost, least_cost)")
    checks.check_number("ridge", ridge)
    mesh, width = flat_mesh(mesh), width_of(matrix)
    traced = _is_transformed(matrix, mask, key, init, method, weights, ridge, tol)
    if traced and progress is not None:
        raise TypeError("progress cannot be called from inside jit, vmap or grad; leave it out")
    widen = not traced and jax.default_backend() == "cpu"
    dtype, progress = np.dtype("float64") if widen else width, _at_this_width(progress)

    with jax.enable_x64(True) if widen else contextlib.nullcontext():
        given = thinned(read_matrix(matrix, mask, weights, shape, dtype))
        _check_problem(given, rank)
        rank, flipped = int(rank), given.shape[0] > given.shape[1]
        penalty = array_module(ridge).asarray(ridge, dtype) if is_traced(ridge) or ridge else None
        first = None if init is None else _first_basis(init, given, rank, penalty, flipped)
        unknowns = min(given.shape) * rank
        plan = _plan(unknowns, dtype, method, first, key, restarts, agree, tol, max_steps, history)

        observations = (given.transposed() if flipped else given).arranged(mesh)
        task = pose(observations, rank, penalty, _APPROXIMATIONS[jacobian])
        tally = search(task, plan) if traced else search_in_steps(task, plan, progress)
        fit = _report(task, tally, flipped, width.name)
    return dataclasses.replace(fit, _pattern=_pattern(given))


def _is_transformed(*arguments: Any) -> bool:
    # Under `jit` every operation gives a tracer, even if all the arguments are constants.
    return is_traced((arguments, jax.lax.add(np.int32(0), np.int32(0))))


def _at_this_width(progress: Progress | None) -> Progress | None:
    """The caller's function, shielded from the switch to float64."""
    x64 = jnp.result_type(float) == np.float64

    def report(starts: int, cost: float, least: float) -> object:
        with jax.enable_x64(x64):
            return progress and progress(starts, cost, least)

    return progress and report


def _check_problem(given: Observations, rank: int) -> None:
    checks.check_count("rank", rank, 1)
    if rank > min(given.shape):
        raise ValueError(
            f"rank must be at most {min(given.shape)}, the shorter side of a matrix of shape "
            f"{given.shape}, not {rank}"
        )
    if not is_traced(given.weights) and not given.weights.any():
        raise ValueError("matrix has no observed entry: all are NaN, masked out or of zero weight")


def _first_basis(init: Any, given: Observations, rank: int, ridge: Any, flipped: bool) -> Array:
    dtype, earlier = given.values.dtype, isinstance(init, Factorization)
    left = read_factor("init", init.left if earlier else init, (given.shape[0], rank), dtype)
    if not flipped:
        return left
    if earlier and init.right.shape == (given.shape[1], rank):
        return init.right.astype(dtype)
    return coefficients_of(given.arranged(None), left, ridge)


def _plan(
    unknowns: int,
    dtype: np.dtype,
    method: Method | None,
    init: Array | None,
    key: Any,
    restarts: int | None,
    agree: int,
    tol: float | None,
    max_steps: int | None,
    history: bool,
) -> Plan:
    if method is None:
        solver = "cg" if unknowns > _LARGEST_DIRECT else "direct"
        method = LevenbergMarquardt(damping="textbook", linear_solver=solver)
    check_method(method)
    if restarts is None:
        restarts = _RESTARTS if init is None else 1
    steps = method._default_steps if max_steps is None else max_steps
    checks.check_count("restarts", restarts)
    checks.check_count("agree", agree, 1)
    checks.check_count("max_steps", steps)
    if tol is None:
        tol = default_tolerance(float(np.finfo(dtype).eps))
    checks.check_number("tol", tol, 0, 1)
    tolerance = array_module(tol).asarray(tol, dtype)
    if init is not None and restarts <= 1:
        key = None
    else:
        key = jax.random.key(0) if key is None else checks.as_key(key)
    counts: list[Any] = [np.int32(count) for count in (steps, restarts, agree)]
    rows = bool(history) * (int(steps) + 1)
    large = unknowns > _LARGEST_DIRECT
    return Plan(method, init, key, tolerance, *counts, history_rows=rows, large=large)


def _pattern(given: Observations) -> tuple[Array, ...]:
    seen = given.weights != 0
    parts = (seen, given.rows, given.columns) if isinstance(given, Sparse) else (seen.T,)
    return tuple(map(jnp.asarray, parts))


@compiled
def _report(task: Task, tally: Tally, flipped: bool, width: str) -> Factorization:
    found, coefficients, rms = conclude(task, tally.best, np.dtype(width))
    order = -1 if flipped else 1
    left, right = (found.x, coefficients)[::order]
    rows, columns = (task.row_counts, task.column_counts[: len(coefficients)])[::order]
    log, ridge = found.history, task.problem.ridge
    if log is not None:
        log = dataclasses.replace(
            log,
            x=log.x * task.basis_unit,
            cost=task.in_user_units(log.cost),
            gradient_norm=task.in_user_units(log.gradient_norm) / task.basis_unit,
        )
    fit = Factorization(
        left=left,
        right=right,
        rms=rms,
        cost=found.cost,
        status=found.status,
        success=found.success,
        starts=tally.starts,
        agreeing=tally.agreeing,
        steps=tally.steps,
        undetermined_rows=rows < task.rank,
        undetermined_columns=columns < task.rank,
        history=log,
        _ridge=(0 if ridge is None else ridge) * task.value_unit * task.weight_unit,
        _pattern=(),
    )
    return jax.tree.map(lambda a: a.astype(width) if a.dtype.kind == "f" else a, fit)
