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
from jaxdescent.lowrank.inputs import in_floats, read_factor, read_matrix, sparse_if_thin
from jaxdescent.lowrank.normalized import Normalized, normalize, recover_factors
from jaxdescent.lowrank.observations import Observations, Sparse
from jaxdescent.lowrank.restarts import (
    Progress,
    SearchOptions,
    SearchState,
    search,
    search_in_steps,
)
from jaxdescent.lowrank.result import Factorization, coefficients_of
from jaxdescent.runtime import checks
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import array_module, is_traced
from jaxdescent.runtime.sharding import flat_mesh

_RESTARTS, _LARGE_RESTARTS = 20, 10
# Past this many unknowns the default method stops factoring the Hessian.
_LARGEST_DIRECT = 3000
# Past this many entries, alternation saves a guided start more time than it takes to compile.
_MANY_ENTRIES = 50_000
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
        matrix: An array or table with NaN or a mask for missing entries. Or, never dense, a tuple
            `(rows, columns, values)` or a SciPy sparse matrix, whose other entries are missing.
        rank: The number of columns of each factor.
        mask: True where an entry is observed. Whatever the other entries hold is ignored.
        key: For the random starts. By default `jax.random.key(0)`.
        init: The first start: a left factor, or an earlier result.
        restarts: The most starts to run, `init` among them. By default 20; 10 once the shorter
            factor has more than 3,000 elements; and 1 with `init`.
        method: By default `LevenbergMarquardt(damping="textbook")`, with conjugate gradients
            once the shorter factor has more than 3,000 elements. Past 8,000 every method uses them.
        weights: wᵢⱼ ≥ 0, shaped like the values. An entry of zero weight is missing.
        ridge: The penalty on the size of the factors, in the units of the matrix.
        shape: Of a sparse matrix. By default, just enough for its entries.
        jacobian: `"full"` gives Chen's Gauss-Newton matrix. `"kaufman"` drops the term of the
            Jacobian that vanishes with the errors, and is faster. Exact Hessians ignore this.
        agree: Stop once this many starts have ended at the least cost, and one more for each other
            minimum that was found. Starts that average over 30 steps ask for at least one more.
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
    mesh = flat_mesh(mesh)
    traced = _is_transformed(matrix, mask, key, init, method, weights, ridge, tol)
    if traced and progress is not None:
        raise TypeError("progress cannot be called from inside jit, vmap or grad; leave it out")
    observations, width = read_matrix(matrix, mask, weights, shape)
    _check_problem(observations, rank)
    rank, flipped = int(rank), observations.shape[0] > observations.shape[1]
    widen = not traced and jax.default_backend() == "cpu"
    dtype, progress = np.dtype("float64") if widen else width, _at_this_width(progress)

    with jax.enable_x64(True) if widen else contextlib.nullcontext():
        given = in_floats(sparse_if_thin(observations), dtype)
        penalty = array_module(ridge).asarray(ridge, dtype) if is_traced(ridge) or ridge else None
        first = None if init is None else _first_basis(init, given, rank, penalty, flipped)
        options = _options(
            given, rank, method, first, key, restarts, agree, tol, max_steps, history
        )
        wide = (given.transposed() if flipped else given).sharded(mesh)
        data = normalize(wide, rank, penalty, _APPROXIMATIONS[jacobian])
        state = search(data, options) if traced else search_in_steps(data, options, progress)
        fit = _report(data, state, flipped, width.name)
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
    return coefficients_of(given.sharded(None), left, ridge)


def _options(
    given: Observations,
    rank: int,
    method: Method | None,
    init: Array | None,
    key: Any,
    restarts: int | None,
    agree: int,
    tol: float | None,
    max_steps: int | None,
    history: bool,
) -> SearchOptions:
    dtype, large = given.values.dtype, min(given.shape) * rank > _LARGEST_DIRECT
    entries = given.weights.size if is_traced(given.weights) else np.count_nonzero(given.weights)
    alternates = large or int(entries) > _MANY_ENTRIES
    if method is None:
        solver = "cg" if large else "direct"
        method = LevenbergMarquardt(damping="textbook", linear_solver=solver)
    check_method(method)
    if restarts is None:
        restarts = 1 if init is not None else _LARGE_RESTARTS if large else _RESTARTS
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
    return SearchOptions(
        method, init, key, tolerance, *counts, history_rows=rows, alternates=alternates, large=large
    )


def _pattern(given: Observations) -> tuple[Array, ...]:
    seen = given.weights != 0
    parts = (seen, given.rows, given.columns) if isinstance(given, Sparse) else (seen.T,)
    return jax.device_put(parts)


@compiled
def _report(data: Normalized, state: SearchState, flipped: bool, width: str) -> Factorization:
    found, coefficients, rms = recover_factors(data, state.best, np.dtype(width))
    order = -1 if flipped else 1
    left, right = (found.x, coefficients)[::order]
    rows, columns = (data.row_counts, data.column_counts[: len(coefficients)])[::order]
    log, ridge = found.history, data.problem.ridge
    if log is not None:
        log = dataclasses.replace(
            log,
            x=log.x * data.units.basis,
            cost=data.units.of_cost(log.cost),
            gradient_norm=data.units.of_cost(log.gradient_norm) / data.units.basis,
        )
    fit = Factorization(
        left=left,
        right=right,
        rms=rms,
        cost=found.cost,
        status=found.status,
        success=found.success,
        starts=state.starts,
        agreeing=state.agreeing,
        steps=state.steps,
        undetermined_rows=rows < data.rank,
        undetermined_columns=columns < data.rank,
        history=log,
        _ridge=(0 if ridge is None else ridge) * data.units.value * data.units.weight,
        _pattern=(),
    )
    return jax.tree.map(lambda a: a.astype(width) if a.dtype.kind == "f" else a, fit)
