"""Training a pose estimator on simulated views."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxdescent import sdm
from jaxdescent.core.linear.dense import Vector
from jaxdescent.pose import features
from jaxdescent.pose.camera import perspective
from jaxdescent.pose.estimator import Estimator, standard_shape
from jaxdescent.pose.features import Sums
from jaxdescent.pose.inputs import read_rows
from jaxdescent.pose.origin import check_near_origin
from jaxdescent.pose.ranges import cluster, mean_rotation, read_poses, sample_poses
from jaxdescent.pose.reprojection import Placement
from jaxdescent.pose.rotations import as_quaternion, dot, turned
from jaxdescent.runtime.checks import check_count, check_number, check_untraced, seed_of
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import float_width

# Costs rank the regions well once the training error is within this factor of its last value.
_SETTLED, _KEPT = 1.5, 3
# Pruning compiles the stages twice, so it must save more than this many of them a pose.
_WORTH_PRUNING = 16
_LEAST_SAMPLES_A_REGION = 50


def learn(
    points: Float[ArrayLike, "n 3"],
    *,
    key: PRNGKeyArray,
    degrees: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    translations: tuple[ArrayLike, ArrayLike] | None = None,
    poses: tuple[ArrayLike, ArrayLike] | None = None,
    noise: float = 0.002,
    samples: int = 20_000,
    stages: int | None = None,
    regions: int | None = None,
    polish: bool = True,
) -> Estimator:
    """Learn to find the pose of one object, by Global SDM on simulated views.

    The rotations are split into regions, and each gets descent maps of its own. The estimator
    runs them all from one start, and keeps the best (Xiong and De la Torre, 2015, section 4.2).

    Args:
        points: The object, flat or not, in any unit.
        key: Draws the poses and the noise.
        degrees: The range of the turns about x, then y, then z: a limit to both sides, or
            `(low, high)`, each one number or three. By default ±60°; 180 is every rotation.
        translations: `(low, high)`, each three numbers. By default the object is from 3 to 30
            times its RMS radius away.
        poses: `(rotations, translations)` to train on, in place of a range and `samples`.
        noise: The standard deviation of a pixel coordinate, over the focal length.
        samples: How many views to simulate.
        stages: How many learned steps a pose takes; by default 10, or 4 for 8 regions and a polish.
        regions: How many regions; 1 is plain SDM. By default as many as the range needs, which
            is 8 for ±60°.
        polish: Whether Levenberg-Marquardt then minimises the reprojection error.
    """
    points = _read_object(points)
    check_number("noise, in pixels over the focal length,", noise, 0, 0.1)
    check_count("samples", samples, 1)
    for name, count in ("stages", stages), ("regions", regions):
        if count is not None:
            check_count(name, count, 1)
    dtype, exact = float_width(points), np.asarray(points, np.float64)
    rng = np.random.default_rng(seed_of(key))
    if poses is None:
        rotations, shifts = sample_poses(rng, exact, degrees, translations, samples)
    elif degrees is None and translations is None:
        rotations, shifts = read_poses(poses)
    else:
        raise ValueError("poses takes the place of degrees and translations; give one or the other")

    basis = features.polynomial_basis(exact)
    arrays = (jnp.asarray(np.asarray(array, dtype)) for array in (exact, basis, rotations, shifts))
    points, basis, rotations, shifts = arrays
    simulated = _simulate(key, points, basis, rotations, shifts, float(noise))
    solutions, sums, ahead = jax.tree.map(np.asarray, simulated)
    if not ahead.all():
        raise ValueError(
            f"{np.sum(~ahead)} of the {len(ahead)} training poses put points behind the camera; "
            "give translations a larger z, in the unit of points"
        )

    _check_enough(len(solutions), regions or 1)
    centres = cluster(rng, solutions[:, :4], regions)
    _check_enough(len(solutions), len(centres))
    start = np.array([*mean_rotation(solutions[:, :4]), 0, 0, 1], dtype)
    cascade = sdm.fit(
        _features,
        np.broadcast_to(start, solutions.shape),
        solutions,
        Sums(sums.plain[0], sums.weighted),
        stages=stages or (4 if polish and len(centres) == 8 else 10),
        partition=sdm.Regions(_Nearest(centres), len(centres)) if len(centres) > 1 else None,
        in_axes=Sums(None, 0),  # type: ignore[arg-type]
        retract=features.retract,
        difference=features.difference,
    )
    errors = np.asarray(cascade.training_error)
    after = max(int(np.argmax(errors <= _SETTLED * errors[-1])), 1)
    if (cascade.stages - after) * (cascade.regions - _KEPT) > _WORTH_PRUNING:
        cascade = cascade.pruned(after, _KEPT)
    return Estimator(points, cascade, float(noise), basis, jnp.asarray(start), bool(polish))


def _check_enough(poses: int, regions: int) -> None:
    if poses < (least := _LEAST_SAMPLES_A_REGION * regions):
        raise ValueError(
            f"{poses} training poses are too few for {regions} regions; raise samples, or give "
            f"more poses, to at least {least}"
        )


def _features(x: Placement, sums: Sums) -> Float[Array, " features"]:
    return features.features(x, sums.table())


class _Nearest(eqx.Module):
    """The region whose centre is nearest to the solution's rotation."""

    centres: Float[np.ndarray, "regions 4"]

    def __call__(self, x: Placement, update: Vector, _: Array) -> Int[Array, ""]:
        return jnp.abs(dot(jnp.asarray(self.centres).T, turned(x[:4], update[:3]))).argmax()


@compiled
def _simulate(
    key: PRNGKeyArray, points: Array, basis: Array, rotations: Array, shifts: Array, noise: float
) -> tuple[Array, Sums, Array]:
    """For each pose: what the cascade should find, what it sees, and whether all is in view."""
    shape, centre, radius = standard_shape(points, basis)

    def one(inputs: tuple[Array, Array, Array]) -> tuple[Array, Sums, Array]:
        index, rotation, shift = inputs
        shift = (shift + rotation @ centre) / radius
        placed = rotation @ shape.points[:3] + shift[:, None]
        errors = jax.random.normal(jax.random.fold_in(key, index), (2, len(points)), points.dtype)
        u, v = jnp.stack(perspective(placed)) + noise * errors
        view, sums = features.summarise(shape, (u, v))
        x = view.from_camera(jnp.stack([*as_quaternion(rotation), *shift]))
        return x, sums, placed[2].min() > 0

    # Whole chunks, so that only one is compiled.
    count = len(rotations)
    chunk = min(count, max(1, 2**16 // len(points)))
    index = jnp.arange(-(-count // chunk) * chunk).reshape(-1, chunk) % count
    chunks = lax.map(jax.vmap(one), (index, rotations[index], shifts[index]))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], chunks)


def _read_object(points: Any) -> Array:
    points = read_rows("points", points, 3)
    check_untraced(points)
    values = np.asarray(points, np.float64)
    if not np.isfinite(values).all():
        raise ValueError("points must be finite; it is pixels that mark unseen points with NaN")
    if (count := len(np.unique(values, axis=0))) < 4:
        raise ValueError(f"points must hold at least 4 different points, not {count}")
    sizes = np.linalg.svd(values - values.mean(axis=0), compute_uv=False)
    if sizes[1] <= 1e-4 * sizes[0]:
        raise ValueError("points lie on one line, so no view can show the turn about it")
    check_near_origin(points, float_width(points))
    return points
