"""What a pose cascade sees: a short summary of the errors, alike wherever the object stands.

The camera is first turned to face the pixels, and depth is measured against their spread, so the
maps need not learn the translation. A point (X, Y, Z) on the ray (u, v, 1) has the error
(X − uZ, Y − vZ), which is its reprojection error times its depth, and is linear in the pose. The
features are the errors' components along the quadratic polynomials of the object's points. They
follow from sums that are taken once, so a stage costs the same for any number of points.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdescent.core.linear.dense import Vector, solve_definite
from jaxdescent.pose.camera import Pair
from jaxdescent.pose.reprojection import Placement
from jaxdescent.pose.rotations import (
    Quaternion,
    as_matrix,
    compose,
    dot,
    inverse,
    rotate,
    turn_between,
    turned,
    unit,
)
from jaxdescent.runtime.branching import when

# How far the features are scaled up, at most, to make good the points that are unseen.
_MOST_GAIN = 20

# The features are the twelve entries of [R t], row by row, times this matrix.
Table = Float[Array, "12 features"]


class Shape(NamedTuple):
    """An object, centred and of unit RMS radius."""

    points: Float[Array, "4 n"]  # the last row is ones
    basis: Float[Array, "k n"]  # orthonormal polynomials, over √n


class Sums(NamedTuple):
    """Σ point·basis over the points: as it is, and weighted by u and by v."""

    plain: Float[Array, "4 k"]
    weighted: Float[Array, "4 2*k"]

    def table(self) -> Table:
        k = self.plain.shape[1]
        across, down = (jnp.pad(self.plain, ((0, 0), sides)) for sides in ((0, k), (k, 0)))
        return jnp.concatenate([across, down, -self.weighted])


class View(NamedTuple):
    """The turned camera, and the depth at which the object would look as large as it does."""

    turn: Quaternion
    depth: Float[Array, ""]

    def to_camera(self, x: Placement) -> Placement:
        back = inverse(self.turn)
        return jnp.stack([*compose(back, x[:4]), *rotate(back, [x[4], x[5], x[6] * self.depth])])

    def from_camera(self, x: Placement) -> Placement:
        across, down, depth = rotate(self.turn, x[4:])
        return jnp.stack([*compose(self.turn, x[:4]), across, down, depth / self.depth])


def polynomial_basis(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "k n"]:
    """Up to ten; a flat or regular object has fewer that differ."""
    # Whitening gives a thin direction as much say as the others.
    axes, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    factors = [np.ones(len(points)), *(axes.T[sizes > 1e-4 * sizes[0]] * len(points) ** 0.5)]
    products = [a * b for a, b in itertools.combinations_with_replacement(factors, 2)]
    _, sizes, basis = np.linalg.svd(np.array(products), full_matrices=False)
    return basis[sizes > 1e-4 * sizes[0]] / len(points) ** 0.5


def summarise(shape: Shape, rays: Pair, seen: Bool[Array, " n"] | None = None) -> tuple[View, Sums]:
    dtype, n = shape.points.dtype, shape.points.shape[1]
    mask = jnp.ones(n, dtype) if seen is None else seen.astype(dtype)
    directions = unit([*rays, jnp.ones(n, dtype)])
    moments = [*shape.points[:3], dot(shape.points[:3], shape.points[:3]), jnp.ones(n, dtype)]
    x, y, z, *centre, squares, count = (jnp.sum(mask * part) for part in (*directions, *moments))
    turn = lax.optimization_barrier(
        jnp.stack(unit([jnp.sqrt(x * x + y * y + z * z) + z, y, -x, 0 * z]))
    )
    x, y, z = rotate(turn, [*rays, jnp.ones(n, dtype)])
    factors = lax.optimization_barrier([mask, mask * x / z, mask * y / z])
    sums = jnp.stack([(factor[None] * shape.points) @ shape.basis.T for factor in factors])
    spread = jnp.sum(factors[1] ** 2 + factors[2] ** 2)
    depth = jnp.sqrt((squares - dot(centre, centre) / count) / spread)
    if seen is not None:
        sums = sums @ _gain(shape.basis, seen)
    in_depth = jnp.where(jnp.arange(4) == 3, depth, 1)[:, None]
    return View(turn, depth), Sums(sums[0], in_depth * jnp.concatenate([sums[1], sums[2]], axis=1))


def _gain(basis: Float[Array, "k n"], seen: Bool[Array, " n"]) -> Float[Array, "k k"]:
    """Turns sums over the seen points into a least-squares fit to them, as if all were seen."""
    basis, identity = lax.stop_gradient(basis), jnp.eye(len(basis), dtype=basis.dtype)

    def inverse_gram() -> Array:
        # A row at a time keeps each product small enough for the loop's one kernel.
        gram = len(seen) * lax.map(lambda row: basis @ jnp.where(seen, row, 0), basis)
        gram += (identity - gram) * seen.mean(dtype=gram.dtype) / _MOST_GAIN
        return -jax.vmap(lambda row: solve_definite(gram, row, row)[0].step)(identity)

    return when(~seen.all(), inverse_gram, identity)


def features(x: Placement, table: Table) -> Float[Array, " features"]:
    pairs = zip(as_matrix(x[:4]), x[4:], strict=True)
    entries = [entry for row, shift in pairs for entry in (*row, shift)]
    # Without the barrier XLA spreads each entry over the features first, at twice the cost.
    return lax.optimization_barrier(dot(entries, table))


def retract(x: Placement, step: Vector) -> Placement:
    # Depth changes by a factor, so that the object stays ahead.
    shift = x[4] + step[3], x[5] + step[4], x[6] * jnp.exp(step[5])
    return jnp.append(turned(x[:4], step[:3]), jnp.stack(shift))


def difference(target: Placement, x: Placement) -> Vector:
    shift = target[4] - x[4], target[5] - x[5], jnp.log(target[6] / x[6])
    return jnp.stack([*turn_between(target[:4], x[:4]), *shift])
