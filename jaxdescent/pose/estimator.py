"""A learned pose estimator for one object."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdescent.core.linear.dense import Vector
from jaxdescent.core.methods.chain import joined
from jaxdescent.core.problems.problem import Curvature, Model, Problem, Scalar
from jaxdescent.core.solver import loop
from jaxdescent.core.solver.solution import Solution
from jaxdescent.pose import features
from jaxdescent.pose.camera import Camera
from jaxdescent.pose.features import Shape, Table, View
from jaxdescent.pose.inputs import read_camera, read_pixels
from jaxdescent.pose.origin import check_near_origin
from jaxdescent.pose.reprojection import Placement, Reprojection, reprojection
from jaxdescent.pose.result import Pose, as_pose
from jaxdescent.pose.rotations import as_matrix
from jaxdescent.pose.solver import refine
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import float_width
from jaxdescent.runtime.loops import in_chunks
from jaxdescent.runtime.saving import saveable
from jaxdescent.sdm.cascade import Cascade

# A success has an RMS of at most this many times the noise of one coordinate. At the right pose
# it is under 1.42 times, on average.
_PLAUSIBLE = 3
_LEAST_NOISE = 1e-4  # what is allowed for after training without any


@saveable("pose.Estimator")
class Estimator(eqx.Module):
    """Pose by learned descent, for one object and any camera. `jd.pose.learn` makes one.

    Attributes:
        points: The object.
        cascade: The learned maps.
        noise: The noise that it was trained for, in focal lengths.
        polish: Whether Levenberg-Marquardt finishes each pose.
    """

    points: Float[Array, "n 3"]
    cascade: Cascade
    noise: float
    _basis: Float[Array, "k n"]
    _start: Placement
    polish: bool = eqx.field(static=True)

    def __call__(
        self,
        pixels: Float[ArrayLike, "n 2"],
        camera_matrix: Float[ArrayLike, "3 3"],
        *,
        distortion: Float[ArrayLike, " coefficients"] | None = None,
        polish: bool | None = None,
    ) -> Pose:
        """The pose that shows the object at `pixels`, which are NaN for unseen points.

        The arguments are those of `jd.pose.solve`; `polish` overrides the estimator's own. A pose
        whose RMS is over three times the noise that was trained for is `OFF_TARGET`.
        """
        pixels = read_pixels(pixels, len(self.points))
        camera = read_camera(camera_matrix, distortion)
        if isinstance(self.points, np.ndarray):  # trained in float64, and loaded with x64 off
            check_near_origin(self.points, float_width(self.points))
        return _estimate(self, pixels, camera, self.polish if polish is None else bool(polish))

    def __repr__(self) -> str:
        return (
            f"Estimator(points={len(self.points)}, stages={self.cascade.stages}, "
            f"regions={self.cascade.regions}, noise={self.noise}, polish={self.polish})"
        )


class _Summary(Problem):
    """The problem that the cascade was trained on."""

    table: Table

    def features(self, x: Placement) -> Float[Array, " m"]:
        return features.features(x, self.table)

    def cost(self, x: Placement) -> Scalar:
        return jnp.sum(self.features(x) ** 2) / 2

    def retract(self, x: Placement, step: Vector) -> Placement:
        return features.retract(x, step)

    def magnitude(self, x: Placement) -> Vector:
        return jnp.ones(6, x.dtype)

    def linearize(self, x: Placement, curvature: Curvature, matrix_free: bool) -> Model:
        raise TypeError("only a cascade descends on the summary of a view")


def standard_shape(
    points: Float[Array, "n 3"], basis: Float[Array, "k n"]
) -> tuple[Shape, Float[Array, "3"], Scalar]:
    """The object in standard form, and the centre and radius that it had."""
    centre = points.mean(axis=0)
    arms = points.T - centre[:, None]
    radius = jnp.sqrt(jnp.sum(arms**2) / len(points))
    return Shape(jnp.vstack([arms / radius, jnp.ones_like(arms[:1])]), basis), centre, radius


@compiled
def _estimate(estimator: Estimator, pixels: Array, camera: Camera, polish: bool) -> Pose:
    dtype = float_width(pixels, camera, estimator.points)
    points, camera = estimator.points.astype(dtype), camera.astype(dtype)
    problem = reprojection(points, pixels.astype(dtype), camera, None)
    if polish:
        rough = _descend(*lax.stop_gradient((estimator, problem)))
        solution = joined(rough, refine(problem, rough.x))
    else:
        solution = _descend(estimator, problem)
    noise = jnp.asarray(jnp.maximum(estimator.noise, _LEAST_NOISE), dtype) * camera.focal_length
    return as_pose(problem, solution, _PLAUSIBLE * noise)


def _descend(estimator: Estimator, problem: Reprojection) -> Solution:
    parts = estimator.points, estimator._basis, estimator._start
    points, basis, start = (part.astype(problem.unit.dtype) for part in parts)
    shape, own_centre, radius = standard_shape(points, basis)

    def summary() -> tuple[View, Table]:
        view, sums = features.summarise(
            shape, problem.camera.to_rays(*problem.pixels), problem.seen
        )
        return view, sums.table()

    view, table = in_chunks(summary)
    solution = loop.solve(_Summary(table), start, estimator.cascade)

    def placement() -> Placement:
        x = view.to_camera(solution.x)
        shift = radius * x[4:] + as_matrix(x[:4]) @ (problem.centre - own_centre)
        return jnp.concatenate([x[:4], shift / problem.unit])

    return dataclasses.replace(solution, x=in_chunks(placement))
