"""A learned first guess: a cascade on a small, normalised picture of the template."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdescent.align.scene import Picture, Plane, View, as_grey, coarse_views
from jaxdescent.align.warps import Frame, Matrix, compose, invert, matrix_of, parameters_of
from jaxdescent.core.linear.dense import Vector, nonzero
from jaxdescent.core.solver.api import least_squares
from jaxdescent.runtime.saving import saveable
from jaxdescent.sdm.cascade import Cascade

_LONGEST_STEP = 1.2
REACH = 1.5  # how far around the template a cascade may look, in units of half the template


@saveable("align.Thumbnail")
class Thumbnail(eqx.Module):
    """The template on one coarse level, which is all that a cascade sees."""

    x: Float[Array, "1 width"]
    y: Float[Array, "height 1"]
    pixels: Plane
    weights: Plane

    def residual(self, matrix: Matrix, view: View) -> Float[Array, " pixels"]:
        """The difference from the warped view, with gain and bias taken out of both."""
        values = view.sample(matrix, self.x, self.y).ravel()
        seen = jnp.isfinite(values)
        weights = jnp.where(seen, self.weights.ravel(), 0)
        shares = weights / nonzero(weights.sum())

        def standardised(pixels: Array) -> Array:
            centred = pixels - shares @ pixels
            return centred / jnp.sqrt(nonzero(shares @ centred**2))

        return weights * (
            standardised(jnp.where(seen, values, 0)) - standardised(self.pixels.ravel())
        )


@saveable("align.Guess")
class Guess(eqx.Module):
    thumbnail: Thumbnail
    cascade: Cascade
    level: int = eqx.field(static=True)

    def __call__(self, image: Picture, start: Matrix, frame: Frame) -> Matrix:
        grey, levels = as_grey(image), range(self.level, self.level + 1)
        views = coarse_views(View(grey), start, frame, levels, REACH * frame.radius)
        args = self.thumbnail, jax.tree.map(lambda stack: stack[0], views)
        step = jnp.zeros(self.cascade.weights.shape[-2], start.dtype)
        return least_squares(
            _residual, start, args, method=self.cascade, retract=retract, tangent=step
        ).x


def _residual(matrix: Matrix, args: tuple[Thumbnail, View]) -> Float[Array, " pixels"]:
    return args[0].residual(matrix, args[1])


def retract(matrix: Matrix, step: Vector) -> Matrix:
    return compose(matrix, matrix_of(step))


def difference(target: Matrix, matrix: Matrix, count: int) -> Vector:
    """The step to `target`, shortened if it is so long that the sample is as good as lost.

    Otherwise the few that are lost would outweigh all the others in the next regression.
    """
    step = jnp.nan_to_num(parameters_of(compose(invert(matrix), target), count), posinf=0, neginf=0)
    return step / jnp.maximum(1, jnp.sum(step * step) / _LONGEST_STEP**2)
