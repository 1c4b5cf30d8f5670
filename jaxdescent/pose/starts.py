"""Where to start refining: the best of many poses that each fit three of the points."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.core.problems.problem import Scalar
from jaxdescent.pose.reprojection import Placement, Reprojection
from jaxdescent.pose.rotations import compose, cross, dot, unit
from jaxdescent.pose.three_points import three_point_poses

# With half the matches wrong, 96 triples all hold a wrong one 3 times in a million.
_TRIPLES, _ROBUST_TRIPLES = 8, 96
# Rotations closer than 30° are taken to lead to one minimum.
_SAME_BASIN = float(np.cos(np.radians(30) / 2))
# A rival is refined unless its cost is this many times the best start's. With few points the
# ratio is largely chance, so the second number, over the points beyond three, is added.
_HOPELESS = 3, 60


def starts(problem: Reprojection) -> tuple[Float[Array, "3 7"], Scalar]:
    """The best pose, its twin, and the best that is unlike both, with NaN for a hopeless one.

    Also gives a cost that some pose behind the camera reaches.
    """
    wide = widest_triangle(problem.points, problem.seen)[0]
    count = _TRIPLES if problem.loss is None else _ROBUST_TRIPLES
    triples = jnp.concatenate([wide[:, None], _scattered_triples(problem.seen, count - 1)], axis=1)
    x, y = problem.camera.to_rays(*problem.pixels[:, triples])
    rays = jnp.stack(unit([x, y, jnp.ones_like(x)]), axis=1)
    corners = problem.points[:, triples].swapaxes(0, 1)
    poses = three_point_poses(corners, rays)
    costs = jax.vmap(problem.cost, in_axes=1)(poses)
    costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)

    winner = costs.argmin()
    best, triple = poses[:, winner], winner % count
    twin = _twin(best, corners[..., 0])
    alike = jnp.maximum(*(jnp.abs(dot(poses[:4], other[:4])) for other in (best, twin)))
    other = poses[:, jnp.where(alike > _SAME_BASIN, jnp.inf, costs).argmin()]
    chosen = jnp.stack([best, twin, other])
    ratio = _HOPELESS[0] + _HOPELESS[1] / (problem.seen.sum(dtype=costs.dtype) - 3)
    hopeless = jax.vmap(problem.cost)(chosen[1:]) > ratio * costs.min()
    behind = _cost_behind(problem, poses.reshape(7, 4, count)[..., triple], corners[..., triple])
    return jnp.where(jnp.pad(hopeless, (1, 0))[:, None], jnp.nan, chosen), behind


def widest_triangle(
    points: Float[Array, "3 n"], among: Bool[Array, " n"]
) -> tuple[Int[Array, "3"], Float[Array, ""]]:
    """Three points far apart, and their triangle's height as a share of its base."""

    def farthest(squares: Float[Array, " n"]) -> Int[Array, ""]:
        return jnp.where(among, squares, -1).argmax()

    first = farthest(dot(points, points))
    offsets = points - points[:, first, None]
    second = farthest(dot(offsets, offsets))
    base = offsets[:, second]
    areas = cross(unit(base), offsets)
    third = farthest(heights := dot(areas, areas))
    return jnp.stack([first, second, third]), jnp.sqrt(heights[third] / dot(base, base))


def _scattered_triples(seen: Bool[Array, " n"], count: int) -> Int[Array, "3 count"]:
    """Triples of different seen points, from a fixed sequence that covers them evenly."""
    # Multiples of these powers of the root of x⁴ = x + 1 fill the unit cube without clumps.
    shares = (0.5 + 1.2207440846 ** -np.arange(1.0, 4)[:, None] * np.arange(count)) % 1
    ranks = jnp.cumsum(seen, dtype=jnp.int32)
    total = ranks[-1]
    i, j, k = ((shares[m].astype("float32") * (total - m)).astype(jnp.int32) for m in range(3))
    places = jnp.stack([i, i + 1 + j, i + 1 + k + (k >= j)]) % jnp.maximum(total, 1)
    return jnp.searchsorted(ranks, places + 1)


def _normal(triangle: Float[Array, "3 3"]) -> Float[Array, "3"]:
    return jnp.stack(unit(cross(triangle[1] - triangle[0], triangle[2] - triangle[0])))


def _cost_behind(
    problem: Reprojection, poses: Float[Array, "7 4"], triangle: Float[Array, "3 3"]
) -> Scalar:
    """An object behind the camera looks like its mirror image in front.

    A mirror in the plane of a triangle leaves that in place, so the triangle's poses serve again.
    """
    normal = _normal(triangle)
    heights = dot(normal, problem.points - triangle[0, :, None])
    mirrored = dataclasses.replace(problem, points=problem.points - 2 * jnp.outer(normal, heights))
    return jnp.nanmin(jax.vmap(mirrored.cost, in_axes=1)(poses))


def _twin(x: Placement, triangle: Float[Array, "3 3"]) -> Placement:
    """The pose that tilts a flat object the other way, and from afar looks the same.

    It reflects the object in its own plane, and then in the plane that faces the camera.
    """
    zero = jnp.zeros_like(x[0])
    flipped = compose(x[:4], [zero, *_normal(triangle)])
    return jnp.append(compose([zero, *unit(x[4:])], flipped), x[4:])
