"""The poses that put three points exactly on their rays, in closed form."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.pose.rotations import Parts, cross, dot

Triangle = Float[Array, "corners=3 xyz=3 triples"]
_SIDES = (0, 1), (0, 2), (1, 2)


def three_point_poses(
    corners: Triangle, rays: Triangle
) -> tuple[Float[Array, "3 3 4*triples"], Float[Array, "3 4*triples"]]:
    """Four rotations and translations for each triangle of points, given unit rays; NaN for none.

    Noise can turn two close solutions into a complex pair. Its real part is given then.
    """
    placed = lax.optimization_barrier(_depths(corners, rays)[:, None] * rays[:, :, None])
    corners = corners[:, :, None]
    # The rotation takes the one triangle's frame to the other's.
    pairs = zip(_frame(placed), _frame(corners), strict=True)
    rotation = lax.optimization_barrier(sum(new[:, None] * old[None] for new, old in pairs))
    shift = placed[0] - dot(rotation.swapaxes(0, 1), corners[0, :, None])
    return rotation.reshape(3, 3, -1), shift.reshape(3, -1)


def _frame(triangle: Float[Array, "corners=3 xyz=3 *batch"]) -> list[Float[Array, "3 *batch"]]:
    along = triangle[1] - triangle[0]
    normal = jnp.stack(cross(along, triangle[2] - triangle[0]))
    along, normal = (axis * lax.rsqrt(dot(axis, axis))[None] for axis in (along, normal))
    along, normal = lax.optimization_barrier((along, normal))
    return [along, lax.optimization_barrier(jnp.stack(cross(normal, along))), normal]


def _depths(corners: Triangle, rays: Triangle) -> Float[Array, "corners=3 4 triples"]:
    """Solve the law of cosines for the depths d·(1, 1 + hp, 1 + hq).

    h is the distance between the first two rays. In these unknowns a small or distant triangle
    is as well conditioned as a large one; in the textbook's, every cosine rounds to one.
    """

    def sides(triangle: Triangle) -> list[Array]:
        return [dot(side, side) for side in (triangle[i] - triangle[j] for i, j in _SIDES)]

    (base, a, b), (gap, e, f) = sides(corners), sides(rays)
    h, a, b, e, f = jnp.sqrt(gap), a / base, b / base, e / gap, f / gap
    # With s = p² + hp + 1, the other two sides give
    #   q² + ehq + e = as   and   (p − q)² + f(1 + hp)(1 + hq) = bs.
    # Their difference is q·D(p) = N(p), which turns the first into a quartic in p.
    n = [b - a - 1, h * (b - a - f), b - a + e - f]
    d = [f * gap - 2, h * (f - e)]
    rest = [-a, -a * h, e - a]
    terms = _times(n, n), [0, *_times(n, [e * h * c for c in d])], _times(rest, _times(d, d))
    p = _quartic_roots([x + y + z for x, y, z in zip(*terms, strict=True)])

    # D vanishes for a symmetric triangle, so q comes from the quadratic instead.
    base, h, a, b, e, f = (part[None] for part in (base, h, a, b, e, f))
    s, middle = p * p + h * p + 1, -e * h / 2
    half_gap = jnp.sqrt(jnp.maximum(middle**2 - e + a * s, 0))
    roots = middle + half_gap, middle - half_gap
    misses = [jnp.abs((p - q) ** 2 + f * (1 + h * p) * (1 + h * q) - b * s) for q in roots]
    q = jnp.where(misses[0] < misses[1], *roots)
    first = jnp.sqrt(base / s) / h
    first, q = lax.optimization_barrier((first, q))
    return jnp.stack([first, first * (1 + h * p), first * (1 + h * q)])


def _times(a: Parts, b: Parts) -> list[Array]:
    """The product of two polynomials."""
    pairs = [(i + j, x * y) for i, x in enumerate(a) for j, y in enumerate(b)]
    degrees = range(len(a) + len(b) - 1)
    return [sum(term for k, term in pairs if k == degree) for degree in degrees]  # type: ignore


def _quartic_roots(coefficients: Parts) -> Float[Array, "4 count"]:
    """The real parts of the roots, by Ferrari's split into two quadratics."""
    a, b, c, d = lax.optimization_barrier([one / coefficients[0] for one in coefficients[1:]])
    # y⁴ + py² + qy + r, in y = x + a/4.
    p = b - 3 * a * a / 8
    q = c - a * b / 2 + a**3 / 8
    r = d - a * c / 4 + a * a * b / 16 - 3 * a**4 / 256
    z = jnp.maximum(_largest_cubic_root(2 * p, p * p - 4 * r, -q * q), 0)
    # This is q/√z, in a form that survives both being zero.
    split = jnp.where(q < 0, -1, 1) * jnp.sqrt(jnp.maximum((p + z) ** 2 - 4 * r, 0))
    # The two quadratics, and the two roots of each.
    side, sign = np.array([[1, 1, -1, -1], [1, -1, 1, -1]], a.dtype)[:, :, None]
    a, p, z, split = (part[None] for part in (a, p, z, split))
    half_gap = jnp.sqrt(jnp.maximum(-z - 2 * p - 2 * side * split, 0)) / 2
    return lax.optimization_barrier(side * jnp.sqrt(z) / 2 - a / 4 + sign * half_gap)


def _largest_cubic_root(a: Array, b: Array, c: Array) -> Array:
    """Of x³ + ax² + bx + c."""
    q, r = (a * a - 3 * b) / 9, (2 * a**3 - 9 * a * b + 27 * c) / 54
    excess, root = r * r - q**3, jnp.sqrt(jnp.abs(q))
    of_three = 2 * root * jnp.cos(jnp.arctan2(jnp.sqrt(jnp.abs(excess)), -r) / 3)
    part = jnp.where(r < 0, 1, -1) * jnp.cbrt(jnp.abs(r) + jnp.sqrt(jnp.abs(excess)))
    only = part + jnp.where(part == 0, 0, q / part)
    return jnp.where(excess < 0, of_three, only) - a / 3
