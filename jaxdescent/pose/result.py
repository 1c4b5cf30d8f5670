"""A pose as users get it, and the checks that it must pass to be a success."""

from functools import reduce

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.core.linear.dense import nonzero
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.core.solver.loop import with_status
from jaxdescent.core.solver.solution import Result, Solution
from jaxdescent.core.solver.status import Status
from jaxdescent.pose.camera import Values
from jaxdescent.pose.reprojection import Reprojection
from jaxdescent.pose.rotations import as_matrix, dot
from jaxdescent.pose.starts import take, widest_triangle
from jaxdescent.runtime.loops import in_chunks
from jaxdescent.runtime.trees import all_finite, in_one_pass

# Errors as shares of the pixels' RMS distance from their mean: the most that a pose may leave,
# and the most at which a point counts as matched when a robust loss lets others go.
_WORST_FIT, _MATCHED = 0.25, 0.1
_MOST_ROUNDING = 0.25  # pixels


class Pose(Result):
    """Where an object lies before a camera: camera point = rotation @ point + translation.

    The camera looks along +z, with x to the right and y down, as in OpenCV.

    Attributes:
        rms: The root mean square distance in pixels from the seen points' projections to their
            pixels, outliers included.
        steps: The stages and trial points that led to this pose.
        status: A value of `jd.Status`; `message` puts it in words. `DEGENERATE` is fewer than
            four different points, points on a line, or points too far from their origin for
            the float type; `INFEASIBLE`, an object behind the camera or a mirrored one;
            `OFF_TARGET`, a pose that does not explain the pixels.
        success: Whether the status is `Status.CONVERGED`.
    """

    rotation: Float[Array, "3 3"]
    translation: Float[Array, "3"]
    rms: Float[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    success: Bool[Array, ""]


def as_pose(
    problem: Reprojection, solution: Solution, largest_rms: Scalar | float = jnp.inf
) -> Pose:
    return in_chunks(lambda: _as_pose(problem, solution, largest_rms))


def _as_pose(problem: Reprojection, solution: Solution, largest_rms: Scalar | float) -> Pose:
    # A pose that is NaN is swapped for a harmless one, so that a batch's gradient stays finite.
    finite = all_finite(solution.x)
    x = jnp.where(finite, solution.x, 0)
    squares = lax.optimization_barrier(problem.squares(problem.placed(x)))
    mean = squares.sum() / nonzero(problem.seen.sum(dtype=squares.dtype))
    rms = jnp.where(mean == 0, 0, jnp.sqrt(jnp.where(mean == 0, 1, mean)))
    rotation, shift = as_matrix(x[:4]), problem.unit * x[4:]
    found = rotation, shift - rotation @ problem.centre, rms
    solution = _checked(*lax.stop_gradient((problem, solution, squares, largest_rms)))
    # R·point and the translation cancel, so far from the origin their rounding shows in pixels.
    rounding = jnp.finfo(x.dtype).eps / 2 * jnp.abs(problem.centre).max()
    too_coarse = rounding * problem.camera.focal_length > _MOST_ROUNDING * jnp.abs(shift).max()
    solution = with_status(solution, solution.success & too_coarse, Status.DEGENERATE)
    rotation, translation, rms = (jnp.where(finite, part, jnp.nan) for part in found)
    return Pose(rotation, translation, rms, solution.steps, solution.status, solution.success)


def _checked(
    problem: Reprojection, solution: Solution, squares: Values, largest_rms: Scalar | float
) -> Solution:
    points, seen, (u, v) = lax.optimization_barrier((problem.points, problem.seen, problem.pixels))
    behind = seen & (problem.placed(solution.x)[2] <= 0)
    count, hidden, size, *middle = _sums(
        seen, jnp.ones_like(u), behind.astype(u.dtype), dot(points, points), u, v
    )
    middle = [total / count for total in middle]
    spread = _sums(seen, (u - middle[0]) ** 2 + (v - middle[1]) ** 2)[0] / count
    if problem.loss is None:
        matched, infeasible = seen, hidden > 0
    else:
        matched, infeasible = seen & (squares <= _MATCHED**2 * spread), 2 * hidden >= count
    matches, total = _sums(matched, jnp.ones_like(u), squares)
    mean = total / matches
    # Any three points can be fitted, so only those beyond three are evidence.
    poor = (3 * (matches - 3) < count - 3) | (mean > _WORST_FIT**2 * spread)
    poor |= mean > largest_rms**2

    lost = poor | infeasible | ~jnp.isfinite(mean) | ~all_finite(solution.x)
    noise = jnp.where(lost, 0, jnp.sqrt(mean / spread))
    degenerate = _undetermined(points, jnp.where(lost, seen, matched), noise)
    degenerate |= spread <= (8 * jnp.finfo(u.dtype).eps) ** 2 * dot(middle, middle)

    solution = with_status(solution, solution.success & poor, Status.OFF_TARGET)
    solution = with_status(solution, infeasible, Status.INFEASIBLE)
    solution = with_status(solution, degenerate, Status.DEGENERATE)
    broken = (count > 0) & ~all_finite((spread, size, problem.camera))
    return with_status(solution, broken, Status.NON_FINITE)


def _undetermined(
    points: Float[Array, "3 n"], among: Bool[Array, " n"], noise: Scalar
) -> Bool[Array, ""]:
    """Whether the points are only three, or lie on a line as far as the noise lets one tell."""
    corners, height = widest_triangle(points, among)
    first, second, third = take(points, corners, 1).T
    gaps = (
        dot(offsets, offsets) for offsets in (points - c[:, None] for c in (first, second, third))
    )
    nearest = lax.optimization_barrier(jnp.where(among, reduce(jnp.minimum, gaps), 0))
    fourth = nearest.max() / dot(second - first, second - first)
    rounding = jnp.finfo(points.dtype).eps ** 0.5
    return ~((height > rounding + noise / 2) & (fourth > rounding**2))


def _sums(among: Bool[Array, " n"], *vectors: Values) -> list[Scalar]:
    return in_one_pass(*(jnp.where(among, vector, 0) for vector in vectors))
