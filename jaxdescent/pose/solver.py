"""Pose from matches alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdescent.core.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.core.problems.losses import Loss, check_loss
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.core.solver import loop
from jaxdescent.core.solver.implicit import with_implicit_derivatives
from jaxdescent.core.solver.solution import Solution
from jaxdescent.core.solver.status import Status
from jaxdescent.pose.camera import Camera
from jaxdescent.pose.inputs import read_camera, read_pixels, read_pose, read_rows
from jaxdescent.pose.origin import (
    check_near_origin,
    distant_origin,
    from_local,
    to_local,
    translation_to,
)
from jaxdescent.pose.reprojection import Placement, Reprojection, reprojection
from jaxdescent.pose.result import Pose, as_pose
from jaxdescent.pose.rotations import as_quaternion
from jaxdescent.pose.starts import starts, take
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import float_width, is_traced
from jaxdescent.runtime.loops import in_chunks


def solve(
    points: Float[ArrayLike, "n 3"],
    pixels: Float[ArrayLike, "n 2"],
    camera_matrix: Float[ArrayLike, "3 3"],
    *,
    distortion: Float[ArrayLike, " coefficients"] | None = None,
    initial: Pose | tuple[ArrayLike, ArrayLike] | None = None,
    loss: Loss | None = None,
) -> Pose:
    """The pose that minimises Σ ρ(‖project(R·point + t) − pixel‖²), over all rotations.

    Triples of points give poses in closed form. Levenberg-Marquardt refines the most promising
    on the rotation manifold, and the lowest cost wins. The call compiles itself, and works under
    `jit`, `vmap` and `grad`.

    Args:
        points: The object, flat or not, in any unit. Four must be seen, and not on one line.
            If it is far from its origin and x64 is off, the pose holds NumPy float64 arrays.
        pixels: Where each point was seen, as (x, y); NaN or masked if it was not.
        camera_matrix: [[fx, skew, cx], [0, fy, cy], [0, 0, 1]].
        distortion: OpenCV's (k1, k2, p1, p2[, k3[, k4, k5, k6[, s1, s2, s3, s4[, τx, τy]]]]).
        initial: A `Pose` or `(rotation, translation)` to refine, in place of the search.
        loss: A robust loss of each point's distance, with its scale in pixels.

    >>> square = jnp.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    >>> camera = jnp.array([[800, 0, 320], [0, 800, 240], [0, 0, 1]])
    >>> pixels = jd.pose.project(square, [0.5, 0.25, 3.0], [0.5, 1.0, 6.0], camera)
    >>> [round(t, 3) for t in jd.pose.solve(square, pixels, camera).translation.tolist()]
    [0.5, 1.0, 6.0]
    """
    points = read_rows("points", points, 3)
    pixels, camera = read_pixels(pixels, len(points)), read_camera(camera_matrix, distortion)
    check_loss(loss)
    start, dtype = _read_initial(initial), float_width((points, pixels), camera)
    origin = distant_origin(points, dtype, others=(pixels, camera, start, loss))
    if origin is None:
        return _solve(points, pixels, camera, start, loss)
    start = None if start is None else (start[0], translation_to(origin, *start))
    pose = _solve(to_local(origin, points, dtype), pixels, camera, start, loss)
    if is_traced(pose):  # under jit, though every argument is a constant
        check_near_origin(points, dtype)
        return _solve(points, pixels, camera, _read_initial(initial), loss)
    return from_local(origin, pose)


def _read_initial(initial: Any) -> tuple[Array, Array] | None:
    if isinstance(initial, Pose):
        initial = initial.rotation, initial.translation
    if initial is not None and not (isinstance(initial, tuple | list) and len(initial) == 2):
        raise TypeError("initial must be a Pose, or a pair (rotation, translation)")
    return None if initial is None else read_pose("the initial ", *initial)


@compiled
def _solve(
    points: Array,
    pixels: Array,
    camera: Camera,
    initial: tuple[Array, Array] | None,
    loss: Loss | None,
) -> Pose:
    dtype = float_width((points, pixels), camera)
    points, pixels, camera = points.astype(dtype), pixels.astype(dtype), camera.astype(dtype)
    problem = reprojection(points, pixels, camera, loss)
    if initial is not None:
        rotation, translation = (part.astype(dtype) for part in initial)
        shift = (rotation @ problem.centre + translation) / problem.unit
        return as_pose(problem, refine(problem, jnp.append(as_quaternion(rotation), shift)))

    # Only the best has derivatives, and they do not depend on how it was found.
    fixed = lax.stop_gradient(problem)
    guesses, cost_behind = in_chunks(lambda: starts(fixed))
    candidates = jax.vmap(lambda x: refine(fixed, x))(guesses)

    def choose() -> Solution:
        best = jnp.where(jnp.isnan(candidates.cost), jnp.inf, candidates.cost).argmin()
        solution = jax.tree.map(lambda leaf: take(leaf, best, 0), candidates)
        behind = _clearly_less(cost_behind, solution.cost, fixed)
        return loop.with_status(solution, behind, Status.INFEASIBLE)

    return as_pose(problem, with_implicit_derivatives(problem, in_chunks(choose)))


def _clearly_less(other: Scalar, cost: Scalar, problem: Reprojection) -> Bool[Array, ""]:
    """Whether another fit is a million times as likely, under noise of unknown size."""
    count = problem.seen.sum(dtype=cost.dtype)
    rounding = count * jnp.finfo(cost.dtype).eps * problem.camera.focal_length**2
    return (cost > rounding) & (other < cost * jnp.minimum(1e-6 ** (1 / (count - 3)), 0.5))


def refine(problem: Reprojection, start: Placement) -> Solution:
    return loop.solve(problem, start, LevenbergMarquardt())
