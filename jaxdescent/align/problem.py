"""Alignment as a problem for the solver loop: one pass over the pixels gives each model."""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.align.algorithms import Algorithm
from jaxdescent.align.levels import Level, in_blocks
from jaxdescent.align.scene import Picture, Plane, View, materialised, read
from jaxdescent.align.warps import Frame, Matrix, compose, descent_images, invert, matrix_of
from jaxdescent.align.weights import robust_weights
from jaxdescent.core.linear.dense import Solved, Vector, diagonal, nonzero, solve_definite
from jaxdescent.core.problems.losses import Loss
from jaxdescent.core.problems.problem import Curvature, Model, Problem, Scalar, System
from jaxdescent.image.pyramid import slopes
from jaxdescent.runtime.branching import when
from jaxdescent.runtime.trees import in_one_pass

Square = Float[Array, "k k"]

_FEW, _FEW_PIXELS = 10, 16_000  # unknowns and pixels, for a loop that is one kernel


class Estimate(NamedTuple):
    matrix: Matrix  # from the template's unit coordinates to the image's pixels
    appearance: Vector  # λ, if the algorithm carries it; otherwise empty


class Sums(NamedTuple):
    """EᵀDE, JᵀDE and JᵀDJ, where J holds the steepest-descent and the appearance images."""

    squares: Scalar
    gradient: Vector
    hessian: Square
    gains: Vector


class AlignmentProblem(Problem):
    """½ Σ ρ(E²) on one level of a pyramid, over the first `moving` parameters of the warp.

    Which level is data and not structure, so that the loop is compiled once for all of them.
    """

    finest: tuple[Level, View]
    loss: Loss | None
    algorithm: Algorithm = eqx.field(static=True)
    parameters: int = eqx.field(static=True)
    moving: Int[Array, ""] | None = None
    coarse: tuple[Level, View] | None = None  # stacked
    coarse_index: Int[Array, ""] | None = None  # negative for the finest level

    @property
    def frame(self) -> Frame:
        return Frame(*self.finest[0].weights.shape)

    def retract(self, x: Estimate, step: Vector) -> Estimate:
        motion = step[: self.parameters] / self.frame.radius
        forwards = self.algorithm.slopes == "image"
        update = matrix_of(motion) if forwards else invert(matrix_of(-motion))
        return Estimate(compose(x.matrix, update), x.appearance - step[self.parameters :])

    def magnitude(self, x: Estimate) -> Vector:
        lengths = jnp.full(self.parameters, self.frame.radius, x.matrix.dtype)
        if not x.appearance.size:
            return lengths
        brightness = jnp.sqrt(self.finest[0].contrast + jnp.sum(x.appearance**2))
        return jnp.concatenate([lengths, jnp.full_like(x.appearance, brightness)])

    def cost(self, x: Estimate) -> Scalar:
        return self._model(x, shortcuts=False).cost

    def linearize(self, x: Estimate, curvature: Curvature, matrix_free: bool) -> Model:
        return self._model(x, shortcuts=True)

    def stationarity(self, x: Estimate, step: Vector) -> Vector:
        # Inverse compositional steps come to rest where their own gradient is zero, not the cost's.
        return self._model(self.retract(x, step), shortcuts=False).gradient

    def solve(self, x: Estimate, model: Model, system: System) -> Solved:
        # A singular matrix is a failure here, so the careful solve is not worth compiling.
        step = -solve_gram(*system.normal_equations(model))
        return Solved(step, jnp.zeros_like(model.cost))

    def expected(self, appearance: Vector, level: Level) -> Picture:
        """T + Aλ."""
        if not appearance.size:
            return level.template
        if len(appearance) > _FEW:
            change = appearance @ level.jacobian[self.parameters :]
        else:
            change = sum(a * level.jacobian[self.parameters + k] for k, a in enumerate(appearance))
        return level.template + jnp.reshape(change, level.template.shape)

    def weigh(self, error: Picture, level: Level) -> tuple[Picture, Plane]:
        """E without its NaNs, and D: the mask, times what is seen, times the loss's weights."""
        seen = is_seen(error)
        error, weights = jnp.where(seen[None], error, 0), jnp.where(seen, level.weights, 0)
        if self.loss is not None:
            weights *= robust_weights(self.loss, error, weights, level)
        return error, weights

    def _model(self, x: Estimate, shortcuts: bool) -> Model:
        finest = partial(self._sums, x, *self.finest, shortcuts)
        on_coarse = self.coarse_index is not None and self.coarse_index >= 0
        if self.coarse is None:
            sums = finest()
        else:
            # The coarse levels are small, so one way to sum them is enough.
            sums = lax.cond(
                on_coarse, lambda: self._sums(x, *self._at(self.coarse), shortcuts=False), finest
            )
        n, (squares, gradient, hessian, gains), appearance = self.parameters, sums, x.appearance
        if len(gains) and not self.algorithm.carries_appearance:
            right = jnp.concatenate([gradient[n:, None], hessian[n:, :n]], axis=1)
            solved = solve_gram(hessian[n:, n:], right)
            appearance, taken = solved[:, 0], right.T @ solved
            squares = jnp.maximum(squares - taken[0, 0], 0)
            gradient, hessian = gradient[:n] - taken[1:, 0], hessian[:n, :n] - taken[1:, 1:]

        place = np.arange(len(gradient))
        scale = jnp.ones_like(gradient)
        if self.moving is not None:
            scale *= (place < self.moving) | (place >= n)
        if self.algorithm.rescaled:
            gain = 1 + gains @ appearance
            if self.coarse is not None:
                # Far from the answer the fitted gain is too low, or even negative. The ratio of
                # the two contrasts is not, and agrees with it at a match.
                ratio = jnp.sqrt(gain**2 + squares / nonzero(self._at(self.coarse[0].contrast)))
                gain = jnp.where(on_coarse, ratio, gain)
            scale *= jnp.where(place < n, gain, 1)
        hessian *= scale[:, None] * scale[None]
        return Model(squares / 2, scale * gradient, diagonal(hessian), hessian)

    def _at(self, stacked: Any) -> Any:
        """The present coarse level's part of each array."""
        index = jnp.maximum(jnp.asarray(self.coarse_index), 0).astype(jnp.uint32)
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 0, False), stacked)

    def _in_one_pass(self) -> bool:
        """Whether to sum row by row, which lets a small template's loop become one kernel."""
        level, algorithm = self.finest[0], self.algorithm
        plain = algorithm.appearance in ("none", "simultaneous") and algorithm.slopes == "template"
        rows, pixels = level.jacobian.shape
        return plain and not algorithm.robust and rows <= _FEW and pixels <= _FEW_PIXELS

    def _sums(self, x: Estimate, level: Level, view: View, shortcuts: bool) -> Sums:
        algorithm, n = self.algorithm, self.parameters
        values = materialised(view.sample(x.matrix, level.x, level.y))
        expected = self.expected(x.appearance, level)
        jacobian = self._jacobian(x, level, view)

        def gather(error: Picture, weights: Plane, known: Square | None) -> Sums:
            each = for_channels(weights, error)
            weighted, rows = each * error.ravel(), len(jacobian)
            if self._in_one_pass():
                return Sums(*_row_sums(jacobian, each, error.ravel(), known), level.gains)
            hessian = (jacobian * each[None]) @ jacobian.T if known is None else known
            if (
                known is not None
                and algorithm.appearance == "project_out"
                and not algorithm.rescaled
            ):
                rows = n  # the appearance is out of these already, and costs nothing more
            gradient = jnp.pad(jacobian[:rows] @ weighted, (0, len(jacobian) - rows))
            if algorithm.appearance == "normalise":
                change = solve_gram(hessian[n:, n:], gradient[n:]) @ jacobian[n:]
                gradient = gradient.at[:n].set(jacobian[:n] @ (weighted - each * change))
                hessian = jsl.block_diag(hessian[:n, :n], hessian[n:, n:])
            return Sums(weighted @ error.ravel(), gradient, hessian, level.gains)

        def weighted() -> Sums:
            finite, weights = self.weigh(values[:, :-1] - expected, level)
            return gather(finite, weights, self._approximate_hessian(level, weights))

        if algorithm.robust or algorithm.slopes != "template" or not shortcuts:
            return weighted()
        # The Hessian that was prepared holds while all is in view, and a NaN tells when not.
        mask = level.weights
        sums = gather(jnp.where(mask[None] > 0, values[:, :-1] - expected, 0), mask, level.hessian)
        return when(~jnp.isfinite(sums.squares), weighted, sums)

    def _approximate_hessian(self, level: Level, weights: Plane) -> Square | None:
        if level.block_hessians is not None:
            shares = in_blocks(weights).sum(axis=1) / nonzero(in_blocks(level.weights).sum(axis=1))
            return jnp.tensordot(shares, level.block_hessians, 1)
        return level.hessian if self.algorithm.hessian == "constant" else None

    def _jacobian(self, x: Estimate, level: Level, view: View) -> Float[Array, "k pixels"]:
        n, grid = self.parameters, (level.x, level.y)
        if self.algorithm.slopes == "image":
            gradient = self._image_gradient(x.matrix, view, *grid)
        elif level.slopes is not None:
            amounts = jnp.concatenate([jnp.ones(1, x.matrix.dtype), x.appearance])
            gradient = [jnp.tensordot(amounts, along, 1) for along in level.slopes]
        else:
            return level.jacobian
        descent = descent_images(gradient[0], gradient[1], *grid, n)
        return jnp.concatenate([descent.reshape(n, -1), level.jacobian[n:]])

    def _image_gradient(self, matrix: Matrix, view: View, x: Array, y: Array) -> list[Picture]:
        """∇I at W, times ∂W/∂x. With it, composing on the right is the step p ← p + Δp."""
        known = is_seen(view.pixels)
        place, along = jax.linearize(partial(view.locate, matrix), x, y)
        across, down = (read(jnp.asarray(part), *place) for part in slopes(view.pixels, known))
        pixel = 1 / self.frame.radius
        moves = [along(jnp.full_like(x, a), jnp.full_like(y, pixel - a)) for a in (pixel, 0)]
        return [across * u[None] + down * v[None] for u, v in moves]


def _row_sums(
    jacobian: Float[Array, "k pixels"], weights: Array, error: Array, known: Square | None
) -> tuple[Scalar, Vector, Square]:
    """EᵀDE, JᵀDE and, unless it is `known`, JᵀDJ."""
    count = len(jacobian)
    rows = [*(jacobian[k] for k in range(count)), error]
    pairs = list(combinations_with_replacement(range(count + 1), 2))
    pairs = [pair for pair in pairs if known is None or count in pair]
    weighted = [weights * row for row in rows]
    sums = jnp.stack(in_one_pass(*(rows[i] * weighted[j] for i, j in pairs)))
    if known is not None:
        return sums[-1], sums[:-1], known
    places = [
        [pairs.index((min(i, j), max(i, j))) for i in range(count + 1)] for j in range(count + 1)
    ]
    products = sums[np.array(places, np.int32)]
    return products[-1, -1], products[-1, :-1], products[:-1, :-1]


def is_seen(values: Picture) -> Bool[Array, "height width"]:
    return jnp.isfinite(values).all(axis=0)


def for_channels(weights: Plane, picture: Picture) -> Float[Array, " pixels"]:
    """A weight for each entry of the flattened `picture`."""
    return jnp.broadcast_to(weights, picture.shape).ravel()


def solve_gram(matrix: Square, right: Array) -> Array:
    """Solve with a Gram matrix, giving zero to an unknown that has no effect."""
    matrix = jnp.where(np.eye(len(matrix), dtype=bool) & (matrix <= 0), 1, matrix)
    if len(matrix) <= _FEW and right.ndim == 1:
        return -solve_definite(matrix, right, right)[0].step
    return jsl.cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), right)
