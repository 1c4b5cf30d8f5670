"""Where to start refining: the best of many poses that each fit three of the points."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.core.problems.problem import Scalar
from jaxdescent.pose.reprojection import Reprojection
from jaxdescent.pose.rotations import as_quaternion, cross, dot, transform, unit
from jaxdescent.pose.three_points import three_point_poses

# With half the matches wrong, 96 triples all hold a wrong one 3 times in a million.
_TRIPLES, _ROBUST_TRIPLES = 8, 96
# Rotations closer than 30° are taken to lead to one minimum.
_SAME_BASIN = float(np.cos(np.radians(30)))
# Another start is refined unless its cost is this many times the best start's. With few points the
# ratio is largely chance, so the second number, over the points beyond three, is added.
_POOR_RATIO = 3, 60


def starts(problem: Reprojection) -> tuple[Float[Array, "3 7"], Scalar]:
    """The best pose, its flipped twin, and the best that is unlike both; NaN for one that is poor.

    Also gives a cost that some pose behind the camera reaches.
    """
    points, seen, pixels = lax.optimization_barrier((problem.points, problem.seen, problem.pixels))
    count = _TRIPLES if problem.loss is None else _ROBUST_TRIPLES
    wide = widest_triangle(points, seen)[0]
    triples = jnp.concatenate([wide[:, None], _scattered_triples(seen, count - 1)], axis=1)
    x, y = problem.camera.to_rays(*(take(part, triples, 0) for part in pixels))
    rays = jnp.stack(unit([x, y, jnp.ones_like(x)]), axis=1)
    corners, rays = lax.optimization_barrier((take(points, triples, 1).swapaxes(0, 1), rays))
    rotations, shifts = three_point_poses(corners, rays)

    def costs_of(rotations: Array, shifts: Array, points: Array) -> Array:
        def cost(rotation: Array, shift: Array) -> Scalar:
            return problem.cost_of(transform(rotation, shift, points))

        costs = jax.vmap(cost, in_axes=-1)(rotations, shifts)
        return jnp.where(jnp.isnan(costs), jnp.inf, costs)

    costs = costs_of(rotations, shifts, points)
    winner = lax.argmin(costs, 0, jnp.int32)
    best = take(rotations, winner, 2), take(shifts, winner, 1)
    twin = _flipped(*best, corners[..., 0]), best[1]
    # The trace of AᵀB is 1 + 2 cos θ, for rotations that are θ apart.
    traces = (jnp.sum(rotations * one[0][..., None], axis=(0, 1)) for one in (best, twin))
    distinct = jnp.where(jnp.maximum(*traces) > 1 + 2 * _SAME_BASIN, jnp.inf, costs)
    runner_up = lax.argmin(distinct, 0, jnp.int32)
    other = take(rotations, runner_up, 2), take(shifts, runner_up, 1)

    chosen = [jnp.stack(parts) for parts in zip(best, twin, other, strict=True)]
    placements = jnp.concatenate([jax.vmap(as_quaternion)(chosen[0]), chosen[1]], axis=1)
    ratio = _POOR_RATIO[0] + _POOR_RATIO[1] / (seen.sum(dtype=costs.dtype) - 3)
    least, twin_cost = take(costs, winner, 0), problem.cost_of(transform(*twin, points))
    poor = jnp.stack([-least, twin_cost, take(distinct, runner_up, 0)]) > ratio * least

    # An object behind the camera looks like its mirror image in front. A mirror in the plane of
    # the best triangle leaves that in place, so the triangle's four poses serve again.
    triple = lax.rem(winner, jnp.int32(count))
    own = (take(a.reshape(*a.shape[:-1], 4, count), triple, a.ndim) for a in (rotations, shifts))
    behind = costs_of(*own, points=_mirrored(points, take(corners, triple, 2))).min()
    return jnp.where(poor[:, None], jnp.nan, placements), behind


def take(array: Array, index: Int[Array, "..."], axis: int) -> Array:
    """`jnp.take` for indices in range, which needs no code to wrap or check them."""
    return array.at[(slice(None),) * axis + (index,)].get(mode="clip", wrap_negative_indices=False)


def widest_triangle(
    points: Float[Array, "3 n"], among: Bool[Array, " n"]
) -> tuple[Int[Array, "3"], Float[Array, ""]]:
    """Three points far apart, and their triangle's height as a share of its base."""

    def farthest(squares: Float[Array, " n"]) -> Int[Array, ""]:
        return lax.argmax(lax.optimization_barrier(jnp.where(among, squares, -1)), 0, jnp.int32)

    first = farthest(dot(points, points))
    offsets = points - take(points, first, 1)[:, None]
    second = farthest(dot(offsets, offsets))
    base = take(offsets, second, 1)
    areas = cross(unit(base), offsets)
    third = farthest(heights := dot(areas, areas))
    return jnp.stack([first, second, third]), jnp.sqrt(take(heights, third, 0) / dot(base, base))


def _scattered_triples(seen: Bool[Array, " n"], count: int) -> Int[Array, "3 count"]:
    """Triples of different seen points, from a fixed sequence that covers them evenly."""
    # Multiples of these powers of the root of x⁴ = x + 1 fill the unit cube without clumps.
    shares = (0.5 + 1.2207440846 ** -np.arange(1.0, 4)[:, None] * np.arange(count)) % 1
    ranks = jnp.cumsum(seen, dtype=jnp.int32)
    total = ranks[-1]
    i, j, k = ((shares[m].astype("float32") * (total - m)).astype(jnp.int32) for m in range(3))
    places = jnp.stack([i, i + 1 + j, i + 1 + k + (k >= j)]) % jnp.maximum(total, 1)
    return jnp.sum(ranks[None, None] <= places[..., None], axis=2, dtype=jnp.int32)


def _normal(triangle: Float[Array, "3 3"]) -> Float[Array, "3"]:
    return jnp.stack(unit(cross(triangle[1] - triangle[0], triangle[2] - triangle[0])))


def _mirrored(points: Float[Array, "3 n"], triangle: Float[Array, "3 3"]) -> Float[Array, "3 n"]:
    normal = _normal(triangle)
    heights = dot(normal, points - triangle[0, :, None])
    return lax.optimization_barrier(points - 2 * jnp.outer(normal, heights))


def _flipped(
    rotation: Float[Array, "3 3"], shift: Float[Array, "3"], triangle: Float[Array, "3 3"]
) -> Float[Array, "3 3"]:
    """The rotation that tilts a flat object the other way, and from afar looks the same.

    It reflects the object in its own plane, and then in the plane that faces the camera.
    """
    outer, inner = (
        jnp.eye(3, dtype=shift.dtype) - 2 * jnp.outer(normal, normal)
        for normal in (shift * lax.rsqrt(dot(shift, shift)), _normal(triangle))
    )
    return outer @ rotation @ inner
