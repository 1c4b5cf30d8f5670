"""The reprojection error, as a problem of the solver loop."""

import operator
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdescent.core.linear.dense import (
    Solved,
    Vector,
    diagonal,
    identity,
    nonzero,
    norm,
    normal_equations,
    solve_definite,
)
from jaxdescent.core.problems.losses import Loss
from jaxdescent.core.problems.problem import Curvature, Model, Problem, Scalar, System
from jaxdescent.pose.camera import Camera, Pair, Values, inverse_depth, perspective
from jaxdescent.pose.rotations import Parts, as_matrix, cross, transform, turned
from jaxdescent.runtime.loops import in_chunks
from jaxdescent.runtime.trees import in_one_pass

# A unit quaternion, and then where the object's centre lies in the camera's frame.
Placement = Float[Array, "7"]

# The error of a point behind the camera, in focal lengths: large, yet one that a loss can discount.
_BEHIND = 10


class Reprojection(Problem):
    """½ Σ ρ(‖projected point − pixel‖²) over the seen points.

    Points are measured from their centre, so that a turn does not also shift them, and in a unit
    near their size. The arrays are kept as they were given, so that a batch stores no copies.
    """

    given_points: Float[Array, "3 n"]
    given_pixels: Float[Array, "n 2"]
    centre: Float[Array, "3"]
    unit: Scalar
    camera: Camera
    loss: Loss | None

    @property
    def seen(self) -> Bool[Array, " n"]:
        return _is_seen(self.given_points, self.given_pixels)

    @property
    def points(self) -> Float[Array, "3 n"]:
        """Zero where unseen."""
        centred = jnp.where(self.seen[None], self.given_points - self.centre[:, None], 0)
        return centred * (1 / self.unit)

    @property
    def pixels(self) -> Pair:
        """The principal point where unseen."""
        seen, matrix = self.seen, self.camera.matrix
        u, v = (jnp.where(seen, self.given_pixels[:, k], matrix[k, 2]) for k in range(2))
        return u, v

    def placed(self, x: Placement) -> list[Array]:
        """The points in the camera's frame."""
        return transform(as_matrix(x[:4]), x[4:], self.points)

    def squares(self, placed: Parts) -> Values:
        """The squared distance from each point's projection to its pixel; zero if unseen."""
        return self._squares(self._errors(self.camera.to_pixels(*perspective(placed))), placed[2])

    def cost(self, x: Placement) -> Scalar:
        return self.cost_of(self.placed(x))

    def cost_of(self, placed: Parts) -> Scalar:
        return self._cost(self.squares(placed))

    def retract(self, x: Placement, step: Vector) -> Placement:
        return jnp.append(turned(x[:4], step[:3]), x[4:] + step[3:])

    def magnitude(self, x: Placement) -> Vector:
        return jnp.where(jnp.arange(6) < 3, 1, norm(x[4:]))

    def linearize(self, x: Placement, curvature: Curvature, matrix_free: bool) -> Model:
        placed = self.placed(x)
        ray = perspective(placed)
        projected, push = jax.linearize(self.camera.to_pixels, *ray)
        errors = self._errors(projected)
        squares = self._squares(errors, placed[2])
        roots = jnp.where(self.seen, jnp.sqrt(self.weights(squares)), 0)
        scale, zero = roots * inverse_depth(placed[2]), jnp.zeros_like(roots)

        rotated, halves = [part - shift for part, shift in zip(placed, x[4:], strict=True)], []
        for by_x, by_y, error in zip(push(scale, zero), push(zero, scale), errors, strict=True):
            by_shift = [by_x, by_y, -by_x * ray[0] - by_y * ray[1]]
            halves.append(normal_equations([*cross(rotated, by_shift), *by_shift], roots * error))
        matrix, gradient, _ = (u + v for u, v in zip(*halves, strict=True))
        return Model(self._cost(squares), gradient, diagonal(matrix), matrix)

    def solve(self, x: Placement, model: Model, system: System) -> Solved:
        # A singular view is caught afterwards, so it only has to stay finite here. A ridge of
        # the size of rounding sees to that, and spares compiling the careful solve.
        matrix, gradient = system.normal_equations(model)
        ridge = 1 + 8 * jnp.finfo(matrix.dtype).eps * identity(6, matrix.dtype)
        return solve_definite(matrix * ridge, gradient, system.metric)[0]

    def weights(self, squares: Values) -> Values:
        return jnp.ones_like(squares) if self.loss is None else self.loss.weights(squares)

    def _errors(self, projected: Pair) -> Pair:
        u, v = self.pixels
        return projected[0] - u, projected[1] - v

    def _squares(self, errors: Pair, depths: Values) -> Values:
        behind = (_BEHIND * self.camera.focal_length) ** 2
        squares = jnp.where(depths <= 0, behind, errors[0] ** 2 + errors[1] ** 2)
        return jnp.where(self.seen, squares, 0)

    def _cost(self, squares: Values) -> Scalar:
        return jnp.sum(squares if self.loss is None else self.loss(squares)) / 2


def reprojection(
    points: Float[Array, "n 3"], pixels: Float[Array, "n 2"], camera: Camera, loss: Loss | None
) -> Reprojection:
    # The pose does not depend on the centre or the unit, so they need no derivatives.
    fixed_points, fixed_pixels = lax.stop_gradient((points.T, pixels))

    def measure() -> tuple[Array, Scalar, Scalar]:
        seen = _is_seen(fixed_points, fixed_pixels)
        parts = *fixed_points, sum(map(jnp.abs, fixed_points)), jnp.ones(len(seen), points.dtype)
        *sums, size, count = in_one_pass(*(jnp.where(seen, part, 0) for part in parts))
        share = 1 / jnp.maximum(count, 1)
        return jnp.stack(sums) * share, nonzero(size * share), count / len(seen)

    centre, unit, share = in_chunks(measure)
    loss = None if loss is None else loss.among(share)
    return Reprojection(points.T, pixels, centre, unit, camera, loss)


def _is_seen(points: Float[Array, "3 n"], pixels: Float[Array, "n 2"]) -> Bool[Array, " n"]:
    return ~reduce(operator.or_, map(jnp.isnan, (*points, pixels[:, 0], pixels[:, 1])))
