"""What is reported for a member, and whether it counts as a success."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.core.linear.dense import Vector
from jaxdescent.core.solver.status import Status
from jaxdescent.curves import noise
from jaxdescent.curves.noise import FAULTS, Fault
from jaxdescent.curves.plan import Found, Plan, Posed
from jaxdescent.runtime.branching import any_member


class Estimate(NamedTuple):
    """What is found for a member. Vectors run over all parameters, the fixed ones too."""

    values: Float[Array, " all"]
    errors: Float[Array, " all"]
    covariance: Float[Array, "all all"]
    on_bound: Bool[Array, " all"]
    cost: Float[Array, ""]
    points: Int[Array, ""]
    dof: Int[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    fault: Int[Array, ""]


def judge(
    plan: Plan, posed: Posed, found: Found, matrix: Array, errors: Vector, dof: Array
) -> Estimate:
    """The verdict on a member, which looks at its data and its errors as well as its solve."""
    curve, data, (lower, upper), fault = posed
    fitted, counted = fault == Fault.NONE.value, data.counted
    points, status = counted.sum(dtype=jnp.int32), found.status
    undetermined = jnp.isinf(errors) & (plan.absolute | (dof > 0))
    converged = status == Status.CONVERGED.value
    status = jnp.where(converged & undetermined.any(), Status.DEGENERATE.value, status)

    on_bound = (found.x <= lower) | (found.x >= upper)
    level = jnp.max(jnp.where(counted, data.y, -jnp.inf))
    constant = fitted & (points > 1) & (~counted | (data.y == level)).all()
    # Constant data can have a fair answer: a level line, or an implicit curve fitted to zeros.
    idle = lax.cond(any_member(constant), _has_idle_parameter, lambda *_: False, posed, found.x)
    empty = constant & (idle | on_bound.any() | (status != Status.CONVERGED.value))
    fault = jnp.where(empty, Fault.CONSTANT.value, fault)
    if plan.poisson:
        negative = counted & (curve(found.x) < -(noise.least_mean(level.dtype) ** 0.5))
        fault = jnp.where(fitted & negative.any(), Fault.NEGATIVE.value, fault)
    for code, (verdict, _) in FAULTS.items():
        status = jnp.where(fault == code.value, verdict.value, status)

    fitted &= jnp.isfinite(found.cost)
    matrix = jnp.where(np.eye(len(errors), dtype=bool) & jnp.isinf(errors)[None], jnp.inf, matrix)
    free = np.array([value is None for value in curve.fixed])

    def widened(array: Array, axis: int = 0) -> Array:
        """With a zero for each fixed parameter."""
        if free.all():
            return array
        parts = iter(jnp.unstack(array, axis=axis))
        zero = jnp.zeros_like(array.take(0, axis))
        return jnp.stack([next(parts) if is_free else zero for is_free in free], axis)

    numbers = jnp.stack(curve.all(found.x)), widened(errors), widened(widened(matrix), 1)
    return Estimate(
        *(jnp.where(fitted, array, jnp.nan) for array in numbers),
        on_bound=fitted & widened(on_bound),
        cost=jnp.where(fitted, found.cost, jnp.nan),
        points=points,
        dof=jnp.where(fitted, dof, 0),
        steps=found.steps,
        status=status.astype(jnp.int32),
        fault=fault.astype(jnp.int8),
    )


def _has_idle_parameter(posed: Posed, x: Vector) -> Bool[Array, ""]:
    """Whether some parameter has next to no effect, as a rate has once its amplitude is gone."""
    (curve, data, box, _), x = lax.stop_gradient((posed, x))
    slopes = jnp.abs(
        jax.vmap(lambda way: jax.jvp(curve, (x,), (way,))[1])(jnp.diag(jnp.ones_like(x)))
    )
    sizes = jnp.maximum(jnp.abs(x), jnp.minimum(box[1] - box[0], 1))
    effects = sizes * jnp.where(data.counted[None] & jnp.isfinite(slopes), slopes, 0).max(axis=1)
    return ((effects <= jnp.finfo(x.dtype).eps ** 0.4 * effects.max()) & (box[0] < box[1])).any()


def unfitted(like: Estimate, count: int) -> Estimate:
    """Host arrays for `count` members, as they are for one outside the mask."""
    status, _ = FAULTS[Fault.MASKED]
    fills = Estimate(*[np.nan] * 3, False, np.nan, 0, 0, 0, status, Fault.MASKED)  # type: ignore[arg-type]
    pairs = zip(like, fills, strict=True)
    return Estimate(*(np.full((count, *a.shape[1:]), fill, a.dtype) for a, fill in pairs))  # type: ignore[arg-type]
