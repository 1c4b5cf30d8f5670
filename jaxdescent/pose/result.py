"""A pose as users get it, and the checks that it must pass to be a success."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.core.linear.dense import nonzero, totals
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.core.solver.loop import with_status
from jaxdescent.core.solver.solution import Result, Solution
from jaxdescent.core.solver.status import Status
from jaxdescent.pose.camera import Values
from jaxdescent.pose.reprojection import Reprojection
from jaxdescent.pose.rotations import as_matrix, dot
from jaxdescent.pose.starts import widest_triangle
from jaxdescent.runtime.trees import all_finite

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
    problem: Reprojection,
    centre: Float[Array, "3"],
    solution: Solution,
    largest_rms: Scalar | float = jnp.inf,
) -> Pose:
    # A pose that is NaN is swapped for a harmless one, so that a batch's gradient stays finite.
    finite = all_finite(solution.x)
    x = jnp.where(finite, solution.x, 0)
    squares = problem.squares(x)
    mean = squares.sum() / nonzero(problem.seen.sum(dtype=squares.dtype))
    rms = jnp.where(mean == 0, 0, jnp.sqrt(jnp.where(mean == 0, 1, mean)))
    found = as_matrix(x[:4]), x[4:] - as_matrix(x[:4]) @ centre, rms
    solution = _checked(*lax.stop_gradient((problem, solution, squares, largest_rms)))
    # R·point and the translation cancel, so far from the origin their rounding shows in pixels.
    rounding = jnp.finfo(x.dtype).eps / 2 * jnp.abs(centre).max() * problem.camera.focal_length
    too_coarse = solution.success & (rounding > _MOST_ROUNDING * jnp.abs(x[4:]).max())
    solution = with_status(solution, too_coarse, Status.DEGENERATE)
    rotation, translation, rms = (jnp.where(finite, part, jnp.nan) for part in found)
    return Pose(rotation, translation, rms, solution.steps, solution.status, solution.success)


def _checked(
    problem: Reprojection, solution: Solution, squares: Values, largest_rms: Scalar | float
) -> Solution:
    seen, (u, v) = problem.seen, problem.pixels
    behind = seen & (problem.placed(solution.x)[2] <= 0)
    count, hidden, *middle = _sums(seen, jnp.ones_like(u), behind.astype(u.dtype), u, v)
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
    blur = jnp.where(lost, 0, jnp.sqrt(mean / spread))
    degenerate = _undetermined(problem.points, jnp.where(lost, seen, matched), blur)
    degenerate |= spread <= (8 * jnp.finfo(u.dtype).eps) ** 2 * dot(middle, middle)

    solution = with_status(solution, solution.success & poor, Status.OFF_TARGET)
    solution = with_status(solution, infeasible, Status.INFEASIBLE)
    solution = with_status(solution, degenerate, Status.DEGENERATE)
    broken = (count > 0) & ~all_finite((spread, problem.points, problem.camera))
    return with_status(solution, broken, Status.NON_FINITE)


def _undetermined(
    points: Float[Array, "3 n"], among: Bool[Array, " n"], blur: Scalar
) -> Bool[Array, ""]:
    """Whether the points are only three, or lie on a line as far as the noise lets one tell."""
    corners, height = widest_triangle(points, among)
    gaps = jnp.sum((points[:, None] - points[:, corners, None]) ** 2, axis=0)
    fourth = jnp.where(among, gaps.min(axis=0), 0).max() / gaps[0, corners[1]]
    rounding = jnp.finfo(points.dtype).eps ** 0.5
    return ~((height > rounding + blur / 2) & (fourth > rounding**2))


def _sums(among: Bool[Array, " n"], *vectors: Values) -> list[Scalar]:
    return totals(*(jnp.where(among, vector, 0) for vector in vectors))
