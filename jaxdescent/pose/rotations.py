"""Rotations. Users see matrices and vectors; the solvers carry unit quaternions (w, x, y, z)."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdescent.core.checks import float_width
from jaxdescent.core.tracing import compiled

Quaternion = Float[Array, "4"]
# Coordinates are kept apart, as arrays of any one shape: a last axis of three does not vectorise.
Parts = Sequence[Array] | Array


def rotation_matrix(vector: Float[ArrayLike, "*batch 3"]) -> Float[Array, "*batch 3 3"]:
    """The rotation by ‖vector‖ radians about `vector`, as `cv2.Rodrigues` gives it.

    Its derivatives are right everywhere, at zero and at a half turn too.

    >>> quarter_turn = jd.pose.rotation_matrix([0, 0, jnp.pi / 2])
    >>> (quarter_turn @ jnp.array([1.0, 0, 0])).round().astype(int).tolist()
    [0, 1, 0]
    """
    vector = jnp.asarray(vector, float_width(vector))
    if vector.shape[-1:] != (3,):
        raise ValueError(f"vector must have shape (..., 3), not {vector.shape}")
    return _exponential(vector)


def rotation_vector(matrix: Float[ArrayLike, "*batch 3 3"]) -> Float[Array, "*batch 3"]:
    """The inverse of `rotation_matrix`: the axis, times an angle from 0 to π.

    The angle between rotations A and B is the length of `rotation_vector(A @ B.T)`.
    """
    matrix = jnp.asarray(matrix, float_width(matrix))
    if matrix.shape[-2:] != (3, 3):
        raise ValueError(f"matrix must have shape (..., 3, 3), not {matrix.shape}")
    return _logarithm(matrix)


@compiled
def _exponential(vector: Float[Array, "*batch 3"]) -> Float[Array, "*batch 3 3"]:
    parts = jnp.unstack(vector, axis=-1)
    square = dot(parts, parts)
    small = square < jnp.finfo(vector.dtype).eps ** (1 / 3)
    angle = jnp.sqrt(jnp.where(small, 1, square))
    cosine = jnp.where(small, 1 - square / 8 + square**2 / 384, jnp.cos(angle / 2))
    scale = jnp.where(small, 1 / 2 - square / 48 + square**2 / 3840, jnp.sin(angle / 2) / angle)
    return as_matrix([cosine, *(scale * part for part in parts)])


@compiled
def _logarithm(matrix: Float[Array, "*batch 3 3"]) -> Float[Array, "*batch 3"]:
    w, *axis = as_quaternion(jnp.moveaxis(matrix, (-2, -1), (0, 1)))
    square = dot(axis, axis)
    small = square < jnp.finfo(matrix.dtype).eps ** 0.5
    sine = jnp.sqrt(jnp.where(small, 1, square))
    scale = jnp.where(small, 2 + square / 3, 2 * jnp.arctan2(sine, jnp.abs(w)) / sine)
    return jnp.stack([jnp.where(w < 0, -scale, scale) * part for part in axis], axis=-1)


def from_angles(angles: Float[Array, "*batch 3"]) -> Float[Array, "*batch 3 3"]:
    """Turn about x, then about y, then about z, by these radians."""
    (cx, cy, cz), (sx, sy, sz) = (jnp.unstack(f(angles / 2), axis=-1) for f in (jnp.cos, jnp.sin))
    return as_matrix(compose([cz, 0 * sz, 0 * sz, sz], [cy * cx, cy * sx, sy * cx, -sy * sx]))


def stacked(vectors: Parts) -> Float[Array, "rows n"]:
    """`jnp.stack` for vectors. Under `vmap` that one transposes, at three times the cost."""
    return jnp.concatenate(list(vectors)).reshape(len(vectors), -1)


def dot(a: Parts, b: Parts) -> Array:
    first, *rest = (p * q for p, q in zip(a, b, strict=True))
    return sum(rest, first)


def cross(a: Parts, b: Parts) -> list[Array]:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def minus(a: Parts, b: Parts) -> list[Array]:
    return [p - q for p, q in zip(a, b, strict=True)]


def unit(a: Parts) -> list[Array]:
    scale = lax.rsqrt(dot(a, a))
    return [scale * part for part in a]


def compose(a: Parts, b: Parts) -> list[Array]:
    """The rotation b, then a."""
    (aw, ax, ay, az), (bw, bx, by, bz) = a, b
    return [
        aw * bw - ax * bx - ay * by - az * bz,
        aw * bx + ax * bw + ay * bz - az * by,
        aw * by - ax * bz + ay * bw + az * bx,
        aw * bz + ax * by - ay * bx + az * bw,
    ]


def inverse(quaternion: Parts) -> list[Array]:
    w, x, y, z = quaternion
    return [w, -x, -y, -z]


def rows(quaternion: Parts) -> list[list[Array]]:
    w, x, y, z = quaternion
    return [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]


def rotate(quaternion: Parts, vector: Parts) -> list[Array]:
    return [dot(row, vector) for row in rows(quaternion)]


def as_matrix(quaternion: Parts) -> Float[Array, "*batch 3 3"]:
    entries = jnp.stack([entry for row in rows(quaternion) for entry in row], axis=-1)
    return entries.reshape(*entries.shape[:-1], 3, 3)


def as_quaternion(matrix: Sequence[Parts] | Array) -> list[Array]:
    """From the rows of a rotation. Each row of 4qqᵀ is a multiple of q; the longest is used."""
    (a, b, c), (d, e, f), (g, h, i) = matrix
    outer = [
        [1 + a + e + i, h - f, c - g, d - b],
        [h - f, 1 + a - e - i, b + d, c + g],
        [c - g, b + d, 1 - a + e - i, f + h],
        [d - b, c + g, f + h, 1 - a - e + i],
    ]
    best, largest = outer[0], outer[0][0]
    for k in (1, 2, 3):
        best = [
            jnp.where(outer[k][k] > largest, *pair) for pair in zip(outer[k], best, strict=True)
        ]
        largest = jnp.maximum(largest, outer[k][k])
    return unit(best)


def turned(quaternion: Parts, step: Parts) -> list[Array]:
    """`quaternion`, followed by the rotation of 4 atan(‖step‖/4) about `step`.

    To second order that is ‖step‖ radians. It reaches every rotation, and needs no sine.
    """
    return unit(compose([2 - dot(step, step) / 8, *step], quaternion))


def turn_between(target: Parts, quaternion: Parts) -> list[Array]:
    """The shortest step for which `turned(quaternion, step)` is the rotation `target`."""
    w, *axis = compose(target, inverse(quaternion))
    return [jnp.where(w < 0, -4, 4) * part / (1 + jnp.abs(w)) for part in axis]
