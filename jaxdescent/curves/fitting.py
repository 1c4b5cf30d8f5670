"""The fit of one member: its starts, its solves, and its errors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdescent.core.linear.dense import Vector
from jaxdescent.core.solver.api import least_squares
from jaxdescent.core.solver.covariance import covariance
from jaxdescent.core.solver.status import Status
from jaxdescent.core.solver.stopping import default_tolerance
from jaxdescent.curves import noise
from jaxdescent.curves.curve import default_start
from jaxdescent.curves.noise import Fault
from jaxdescent.curves.plan import Found, Member, Plan, Posed, pose, weighted_residuals
from jaxdescent.curves.search import find_starts
from jaxdescent.curves.verdict import Estimate, judge
from jaxdescent.runtime.trees import select

# The starts of a search are followed to this tolerance, and only the best of them further.
_ROUGH = 1e-3
# The start on the far side of a minimum is this many times as far from it as the first was.
_BEYOND = 2


def fit_member(plan: Plan, member: Member) -> Estimate:
    posed = pose(plan, member, len(member.guess))
    given = [np.nan if value is None else value for value in member.guess]
    known = np.array([value is not None for value in member.guess])
    guess = jnp.where(known, jnp.array(given, posed.data.y.dtype), default_start(*posed.box))
    if plan.design is None:
        found = solve_member(plan, posed, guess, plan.tol)
    else:
        found = _search(plan, posed, member, guess)
    return judge(plan, posed, found, *_uncertainty(plan, posed, found.x))


def solve_member(plan: Plan, posed: Posed, start: Vector, tol: Any) -> Found:
    # A start of NaN ends at once.
    solution = least_squares(
        plan.residual,
        jnp.where(posed.fault == Fault.NONE.value, start, jnp.nan),
        (posed.curve, posed.data),
        method=plan.method,
        bounds=posed.box if plan.bounded else None,
        loss=plan.loss_among(posed.data),
        tol=tol,
        max_steps=plan.max_steps,
    )
    return Found(solution.x, solution.cost, solution.status, solution.steps)


def _search(plan: Plan, posed: Posed, member: Member, guess: Vector) -> Found:
    assert plan.design is not None
    data, limits = posed.data, list(zip(member.lower, member.upper, strict=True))
    for place in plan.held(member):
        limits[place] = member.guess[place], member.guess[place]
    weights = data.weights**2
    if plan.poisson:
        # Counts alone, as variances, would let the empty bins decide.
        weights /= (data.y + data.y.sum() / jnp.maximum(data.counted.sum(), 1) + 0.5) / 2
    robust = plan.loss is not None
    starts = find_starts(posed.curve, plan.anchors, limits, data.y, weights, plan.design, robust)
    if plan.tries_guess:
        starts = jnp.vstack([guess, starts])
    if len(starts) == 1:
        return solve_member(plan, posed, starts[0], plan.tol)
    return _best(plan, posed, starts)


def _best(plan: Plan, posed: Posed, starts: Float[Array, "starts free"]) -> Found:
    """Solve roughly from each start, then from the far side of the best, and finish the best.

    Minima may lie closer together than the rows of a table do, so that every start comes from
    the same side. All the solves are one loop, to compile once.
    """
    dtype, count = starts.dtype, len(starts)
    eps = float(jnp.finfo(dtype).eps)
    tol = jnp.asarray(default_tolerance(eps) if plan.tol is None else plan.tol, dtype)

    def attempt(carry: tuple[Found, Vector], turn: Array) -> tuple[tuple[Found, Vector], None]:
        (best, origin), last = carry, turn > count
        start = jnp.where(last, best.x, best.x + _BEYOND * (best.x - origin))
        start = lax.stop_gradient(jnp.where(turn < count, starts.at[turn].get(mode="clip"), start))
        found = solve_member(plan, posed, start, jnp.where(last, tol, jnp.maximum(tol, _ROUGH)))
        # Only the solve that came on to a plateau can tell that it is one.
        flat = last & (best.status == Status.DEGENERATE.value) & (found.cost > best.cost * 0.999)
        steps = best.steps + found.steps
        found = found._replace(status=jnp.where(flat, best.status, found.status), steps=steps)
        # Of minima that tie, as the aliases of a frequency do, the earlier start's is kept.
        better = last | (found.cost < best.cost * (1 - 1e-6))
        return select(better, (found, start), (best._replace(steps=steps), origin)), None

    none = Found(starts[0], jnp.array(jnp.inf, dtype), jnp.int32(0), jnp.int32(0))
    return lax.scan(attempt, (none, starts[0]), jnp.arange(count + 2))[0][0]


def _uncertainty(plan: Plan, posed: Posed, x: Vector) -> tuple[Array, Vector, Int[Array, ""]]:
    """The covariance, the standard errors and the degrees of freedom."""
    data = noise.pearson(posed.data, posed.curve(x)) if plan.poisson else posed.data
    result = covariance(
        weighted_residuals,
        x,
        (posed.curve, data),
        sigma=1.0 if plan.absolute else None,
        bounds=posed.box if plan.bounded else None,
        mask=data.counted,
        loss=plan.loss,
    )
    return result.matrix, result.standard_errors, data.counted.sum(dtype=jnp.int32) - result.rank
