"""Rotations. Users see matrices and vectors; the solvers carry unit quaternions (w, x, y, z)."""

import operator
from collections.abc import Sequence
from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxdescent.core.linear.dense import diagonal
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import as_array, float_width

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
    vector = _as_floats("vector", vector)
    vector = vector[:, 0] if vector.shape == (3, 1) else vector  # OpenCV's layout
    if vector.shape[-1:] != (3,):
        raise ValueError(f"vector must have shape (..., 3), not {vector.shape}")
    return _exponential(vector)


def rotation_vector(matrix: Float[ArrayLike, "*batch 3 3"]) -> Float[Array, "*batch 3"]:
    """The inverse of `rotation_matrix`: the axis, times an angle from 0 to π.

    The angle between rotations A and B is the length of `rotation_vector(A @ B.T)`.
    """
    matrix = _as_floats("matrix", matrix)
    if matrix.shape[-2:] != (3, 3):
        raise ValueError(f"matrix must have shape (..., 3, 3), not {matrix.shape}")
    return _logarithm(matrix)


def _as_floats(name: str, value: ArrayLike) -> Array:
    array = as_array(name, value, narrowed=False)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return jnp.asarray(array, float_width(array))


def rodrigues(vector: Float[np.ndarray, "3"]) -> Float[np.ndarray, "3 3"]:
    """`rotation_matrix` on the host, where float64 is always at hand."""
    angle, skew = np.linalg.norm(vector) / np.pi, np.cross(np.eye(3), vector)
    return np.eye(3) + np.sinc(angle) * skew + np.sinc(angle / 2) ** 2 / 2 * skew @ skew


@compiled
@partial(jnp.vectorize, signature="(3)->(3,3)")
def _exponential(vector: Float[Array, "3"]) -> Float[Array, "3 3"]:
    square = jnp.sum(vector * vector)
    small = square < jnp.finfo(vector.dtype).eps ** (1 / 3)
    angle = jnp.sqrt(jnp.where(small, 1, square))
    cosine = jnp.where(small, 1 - square / 8 + square**2 / 384, jnp.cos(angle / 2))
    scale = jnp.where(small, 1 / 2 - square / 48 + square**2 / 3840, jnp.sin(angle / 2) / angle)
    return as_matrix(jnp.append(cosine, scale * vector))


@compiled
@partial(jnp.vectorize, signature="(3,3)->(3)")
def _logarithm(matrix: Float[Array, "3 3"]) -> Float[Array, "3"]:
    quaternion = as_quaternion(matrix)
    w, axis = quaternion[0], quaternion[1:]
    square = jnp.sum(axis * axis)
    small = square < jnp.finfo(matrix.dtype).eps ** 0.5
    sine = jnp.sqrt(jnp.where(small, 1, square))
    scale = jnp.where(small, 2 + square / 3, 2 * jnp.arctan2(sine, jnp.abs(w)) / sine)
    return jnp.where(w < 0, -scale, scale) * axis


@partial(jnp.vectorize, signature="(3)->(3,3)")
def from_angles(angles: Float[Array, "3"]) -> Float[Array, "3 3"]:
    """Turn about x, then about y, then about z, by these radians."""
    (cx, cy, cz), (sx, sy, sz) = jnp.cos(angles / 2), jnp.sin(angles / 2)
    return as_matrix(compose([cz, 0 * sz, 0 * sz, sz], [cy * cx, cy * sx, sy * cx, -sy * sx]))


def dot(a: Parts, b: Parts) -> Array:
    return reduce(operator.add, (p * q for p, q in zip(a, b, strict=True)))


def cross(a: Parts, b: Parts) -> list[Array]:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def unit(a: Parts) -> list[Array]:
    scale = lax.rsqrt(dot(a, a))
    return [scale * part for part in a]


def compose(a: Parts, b: Parts) -> Quaternion:
    """The rotation b, then a."""
    (aw, ax, ay, az), (bw, bx, by, bz) = a, b
    return jnp.stack(
        [
            aw * bw - ax * bx - ay * by - az * bz,
            aw * bx + ax * bw + ay * bz - az * by,
            aw * by - ax * bz + ay * bw + az * bx,
            aw * bz + ax * by - ay * bx + az * bw,
        ]
    )


def inverse(quaternion: Quaternion) -> Quaternion:
    return quaternion * np.array([1, -1, -1, -1], quaternion.dtype)


def _matrix_terms() -> Float[np.ndarray, "3 3 4 4"]:
    """T, symmetric in k and l, for which Tᵢⱼₖₗqₖqₗ is (w² − v·v)I + 2vvᵀ + 2w[v]ₓ."""
    eye, terms = np.eye(3), np.zeros((3, 3, 4, 4))
    terms += eye[:, :, None, None] * np.diag([1, -1, -1, -1])
    terms[..., 1:, 1:] += 2 * np.einsum("ik,jl->ijkl", eye, eye)
    terms[..., 0, 1:] -= 2 * np.cross(eye[:, None], eye[None])
    return (terms + terms.swapaxes(2, 3)) / 2


# A product with a constant is one small kernel, where nine formulas are nine, or nine times one.
_TERMS = _matrix_terms()


def as_matrix(quaternion: Quaternion) -> Float[Array, "3 3"]:
    terms = _TERMS.reshape(9, 16).astype(quaternion.dtype)
    return jnp.dot(terms, jnp.outer(quaternion, quaternion).ravel()).reshape(3, 3)


def as_quaternion(matrix: Float[Array, "3 3"]) -> Quaternion:
    """Each row of 4qqᵀ, which is linear in the matrix, is a multiple of q; the longest is used."""
    terms = _TERMS.reshape(9, 16).astype(matrix.dtype)
    outer = (matrix.ravel() @ terms).reshape(4, 4) + np.eye(4, dtype=matrix.dtype)
    row = outer[diagonal(outer).argmax()]
    return row * lax.rsqrt(jnp.sum(row * row))


def rotate(quaternion: Quaternion, vector: Parts) -> list[Array]:
    return [dot(row, vector) for row in as_matrix(quaternion)]


def transform(rotation: Float[Array, "3 3"], shift: Parts, vector: Parts) -> list[Array]:
    return [dot(row, vector) + part for row, part in zip(rotation, shift, strict=True)]


def turned(quaternion: Quaternion, step: Float[Array, "3"]) -> Quaternion:
    """`quaternion`, followed by the rotation of 4 atan(‖step‖/4) about `step`.

    To second order that is ‖step‖ radians. It reaches every rotation, and needs no sine.
    """
    product = compose([2 - dot(step, step) / 8, *step], quaternion)
    return product * lax.rsqrt(dot(product, product))


def turn_between(target: Quaternion, quaternion: Quaternion) -> Float[Array, "3"]:
    """The shortest step for which `turned(quaternion, step)` is the rotation `target`."""
    turn = compose(target, inverse(quaternion))
    return jnp.where(turn[0] < 0, -4, 4) * turn[1:] / (1 + jnp.abs(turn[0]))
