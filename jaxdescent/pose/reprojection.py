"""The reprojection error, as a problem of the solver loop."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdescent.core.linear.dense import Solved, Vector, diagonal, identity, norm, solve_definite
from jaxdescent.core.problems.losses import Loss, Trimmed
from jaxdescent.core.problems.problem import Curvature, Model, Problem, Scalar, System
from jaxdescent.pose.camera import Camera, Pair, Values, inverse_depth, perspective
from jaxdescent.pose.rotations import cross, rotate, stacked, turned

# A unit quaternion, and then where the object's centre lies in the camera's frame.
Placement = Float[Array, "7"]

# The error of a point behind the camera, in focal lengths: large, yet one that a loss can discount.
_BEHIND = 10


class Reprojection(Problem):
    """½ Σ ρ(‖projected point − pixel‖²) over the seen points.

    Points are measured from their centre, so that a turn does not also shift them.
    """

    points: Float[Array, "3 n"]
    pixels: Float[Array, "2 n"]
    seen: Bool[Array, " n"]
    camera: Camera
    loss: Loss | None

    def placed(self, x: Placement) -> list[Array]:
        """The points in the camera's frame."""
        return [arm + shift for arm, shift in zip(rotate(x[:4], self.points), x[4:], strict=True)]

    def squares(self, x: Placement) -> Values:
        """The squared distance from each point's projection to its pixel; zero if unseen."""
        placed = self.placed(x)
        return self._squares(self._errors(self.camera.to_pixels(*perspective(placed))), placed[2])

    def cost(self, x: Placement) -> Scalar:
        return self._cost(self.squares(x))

    def retract(self, x: Placement, step: Vector) -> Placement:
        return jnp.append(turned(x[:4], step[:3]), x[4:] + step[3:])

    def magnitude(self, x: Placement) -> Vector:
        return jnp.where(jnp.arange(6) < 3, 1, norm(x[4:]))

    def linearize(self, x: Placement, curvature: Curvature, matrix_free: bool) -> Model:
        arms, placed = rotate(x[:4], self.points), self.placed(x)
        ray = perspective(placed)
        projected, push = jax.linearize(self.camera.to_pixels, *ray)
        errors = self._errors(projected)
        squares = self._squares(errors, placed[2])
        roots = jnp.where(self.seen, jnp.sqrt(self.weights(squares)), 0)
        scale, zero = roots * inverse_depth(placed[2]), jnp.zeros_like(roots)

        halves = []
        for by_x, by_y, error in zip(push(scale, zero), push(zero, scale), errors, strict=True):
            by_shift = [by_x, by_y, -by_x * ray[0] - by_y * ray[1]]
            halves.append([*cross(arms, by_shift), *by_shift, roots * error])
        # With r as a seventh column of J, one product gives both JᵀJ and Jᵀr.
        columns = stacked([half for pair in zip(*halves, strict=True) for half in pair]).reshape(
            7, -1
        )
        products = columns @ columns.T
        matrix = products[:6, :6]
        return Model(self._cost(squares), products[6, :6], diagonal(matrix), matrix)

    def solve(self, x: Placement, model: Model, system: System) -> Solved:
        # A singular view is caught afterwards, so it only has to stay finite here. A ridge of
        # the size of rounding sees to that, and spares compiling the careful solve.
        matrix, gradient = system.normal_equations(model)
        ridge = 1 + 8 * jnp.finfo(matrix.dtype).eps * identity(6, matrix.dtype)
        return solve_definite(matrix * ridge, gradient, system.metric)[0]

    def weights(self, squares: Values) -> Values:
        return jnp.ones_like(squares) if self.loss is None else self.loss.weights(squares)

    def _errors(self, projected: Pair) -> Pair:
        return projected[0] - self.pixels[0], projected[1] - self.pixels[1]

    def _squares(self, errors: Pair, depths: Values) -> Values:
        behind = (_BEHIND * self.camera.focal_length) ** 2
        squares = jnp.where(depths <= 0, behind, errors[0] ** 2 + errors[1] ** 2)
        return jnp.where(self.seen, squares, 0)

    def _cost(self, squares: Values) -> Scalar:
        return jnp.sum(squares if self.loss is None else self.loss(squares)) / 2


def reprojection(
    points: Float[Array, "n 3"], pixels: Float[Array, "n 2"], camera: Camera, loss: Loss | None
) -> tuple[Reprojection, Float[Array, "3"]]:
    """The problem, and the centre that its points are measured from."""
    u, v = pixels[:, 0], pixels[:, 1]
    seen = ~(jnp.isnan(points).any(axis=1) | jnp.isnan(u) | jnp.isnan(v))
    points = jnp.where(seen[None], points.T, 0)
    centre = points.sum(axis=1) / jnp.maximum(seen.sum(dtype=points.dtype), 1)
    points = jnp.where(seen[None], points - centre[:, None], 0)
    pixels = jnp.where(seen[None], stacked([u, v]), camera.matrix[:2, 2:])
    if isinstance(loss, Trimmed):  # unseen points have no error, so they would all be kept
        loss = dataclasses.replace(loss, fraction=loss.fraction * seen.mean(dtype=points.dtype))
    return Reprojection(points, pixels, seen, camera, loss), centre
