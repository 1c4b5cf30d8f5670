"""The poses that put three points exactly on their rays, in closed form."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.pose.rotations import Parts, as_quaternion

Triangle = Float[Array, "corners=3 xyz=3 triples"]


def three_point_poses(corners: Triangle, rays: Triangle) -> Float[Array, "7 4*triples"]:
    """Four placements for each triangle of points, given unit rays; NaN where there is none.

    Noise can turn two close solutions into a complex pair. Its real part is given then.
    """
    depths = _depths(corners, rays)
    corners, rays = jnp.tile(corners, 4), jnp.tile(rays, 4)
    placed = depths[:, None] * rays
    return jax.vmap(_alignment, in_axes=2, out_axes=1)(corners, placed)


def _alignment(source: Float[Array, "3 3"], target: Float[Array, "3 3"]) -> Float[Array, "7"]:
    """The placement that takes one triangle to another of the same shape."""
    frames = jax.vmap(_frame)(jnp.stack([source, target]))
    rotation = jnp.sum(frames[1, :, :, None] * frames[0, :, None], axis=0)
    shift = jnp.mean(target - jnp.sum(rotation[None] * source[:, None], axis=2), axis=0)
    return jnp.append(as_quaternion(rotation), shift)


def _frame(triangle: Float[Array, "3 3"]) -> Float[Array, "axes=3 xyz=3"]:
    along = triangle[1] - triangle[0]
    normal = jnp.cross(along, triangle[2] - triangle[0])
    axes = jnp.stack([along, jnp.cross(normal, along), normal])
    return axes * lax.rsqrt(jnp.sum(axes * axes, axis=1, keepdims=True))


def _depths(corners: Triangle, rays: Triangle) -> Float[Array, "corners=3 4*triples"]:
    """Solve the law of cosines for the depths d·(1, 1 + hp, 1 + hq).

    h is the distance between the first two rays. In these unknowns a small or distant triangle
    is as well conditioned as a large one; in the textbook's, every cosine rounds to one.
    """

    def sides(triangle: Triangle) -> list[Array]:
        return [jnp.sum((triangle[i] - triangle[j]) ** 2, 0) for i, j in ((0, 1), (0, 2), (1, 2))]

    (base, a, b), (gap, e, f) = sides(corners), sides(rays)
    h, a, b, e, f = jnp.sqrt(gap), a / base, b / base, e / gap, f / gap
    # With s = p² + hp + 1, the other two sides give
    #   q² + ehq + e = as   and   (p − q)² + f(1 + hp)(1 + hq) = bs.
    # Their difference is q·D(p) = N(p), which turns the first into a quartic in p.
    n = [b - a - 1, h * (b - a - f), b - a + e - f]
    d = [f * gap - 2, h * (f - e)]
    rest = [-a, -a * h, e - a]
    terms = _times(n, n), [0, *_times(n, [e * h * c for c in d])], _times(rest, _times(d, d))
    p = _quartic_roots(jnp.stack([x + y + z for x, y, z in zip(*terms, strict=True)]))

    # D vanishes for a symmetric triangle, so q comes from the quadratic instead.
    base, h, a, b, e, f = jnp.tile(jnp.stack([base, h, a, b, e, f]), 4)
    s, middle = p * p + h * p + 1, -e * h / 2
    reach = jnp.sqrt(jnp.maximum(middle**2 - e + a * s, 0))
    roots = middle + reach, middle - reach
    misses = [jnp.abs((p - q) ** 2 + f * (1 + h * p) * (1 + h * q) - b * s) for q in roots]
    q = jnp.where(misses[0] < misses[1], *roots)
    first = jnp.sqrt(base / s) / h
    return jnp.stack([first, first * (1 + h * p), first * (1 + h * q)])


def _times(a: Parts, b: Parts) -> list[Array]:
    """The product of two polynomials."""
    pairs = [(i + j, x * y) for i, x in enumerate(a) for j, y in enumerate(b)]
    degrees = range(len(a) + len(b) - 1)
    return [sum(term for k, term in pairs if k == degree) for degree in degrees]  # type: ignore


def _quartic_roots(coefficients: Float[Array, "5 count"]) -> Float[Array, " 4*count"]:
    """The real parts of the roots, by Ferrari's split into two quadratics."""
    a, b, c, d = lax.optimization_barrier(coefficients[1:] / coefficients[:1])
    # y⁴ + py² + qy + r, in y = x + a/4.
    p = b - 3 * a * a / 8
    q = c - a * b / 2 + a**3 / 8
    r = d - a * c / 4 + a * a * b / 16 - 3 * a**4 / 256
    z = jnp.maximum(_largest_cubic_root(2 * p, p * p - 4 * r, -q * q), 0)
    # This is q/√z, in a form that survives both being zero.
    split = jnp.where(q < 0, -1, 1) * jnp.sqrt(jnp.maximum((p + z) ** 2 - 4 * r, 0))
    roots = []
    for side in (1, -1):
        centre = side * jnp.sqrt(z) / 2 - a / 4
        reach = jnp.sqrt(jnp.maximum(-z - 2 * p - 2 * side * split, 0)) / 2
        roots += [centre + reach, centre - reach]
    return lax.optimization_barrier(jnp.concatenate(roots))


def _largest_cubic_root(a: Array, b: Array, c: Array) -> Array:
    """Of x³ + ax² + bx + c."""
    q, r = (a * a - 3 * b) / 9, (2 * a**3 - 9 * a * b + 27 * c) / 54
    excess, root = r * r - q**3, jnp.sqrt(jnp.abs(q))
    of_three = 2 * root * jnp.cos(jnp.arctan2(jnp.sqrt(jnp.abs(excess)), -r) / 3)
    part = jnp.where(r < 0, 1, -1) * jnp.cbrt(jnp.abs(r) + jnp.sqrt(jnp.abs(excess)))
    only = part + jnp.where(part == 0, 0, q / part)
    return jnp.where(excess < 0, of_three, only) - a / 3
