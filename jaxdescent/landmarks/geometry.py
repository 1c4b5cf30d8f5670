"""Similarity transforms of shapes, in NumPy and JAX alike.

Inside this package a point is the complex number x + iy, so that to scale and turn is to multiply.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

Values = Any  # NumPy arrays give NumPy arrays, and JAX arrays JAX arrays
Shape = Complex[Values, "*batch points"]


def to_complex(points: Float[Values, "*batch 2"]) -> Complex[Values, "*batch"]:
    return points[..., 0] + 1j * points[..., 1]


def to_points(shape: Complex[Values, "*batch"]) -> Float[Any, "*batch 2"]:
    return (jnp if isinstance(shape, jax.Array) else np).stack([shape.real, shape.imag], axis=-1)


def to_vector(shape: Shape) -> Float[Any, "*batch 2*points"]:
    """All the x, then all the y."""
    join = jnp.concatenate if isinstance(shape, jax.Array) else np.concatenate
    return join([shape.real, shape.imag], axis=-1)


class Frame(NamedTuple):
    """The transform z ↦ turn·z + centre. Both have a last axis of length 1, to meet the points."""

    turn: Any
    centre: Any

    def place(self, local: Shape) -> Shape:
        return self.turn * local + self.centre

    def localise(self, shape: Shape) -> Shape:
        return (shape - self.centre) * (1 / self.turn)


def frame_of(mean: Complex[Values, " points"], shape: Shape) -> Frame:
    """The similarity that takes the centred `mean` closest to `shape`."""
    dual = mean.conj() / (mean.real**2 + mean.imag**2).sum()
    return Frame((shape @ dual)[..., None], shape.mean(axis=-1, keepdims=True))


def frame_of_labelled(mean: Complex[np.ndarray, " points"], shapes: np.ndarray) -> Frame:
    """`frame_of`, leaving out the points that are NaN."""
    means = np.where(np.isnan(shapes), np.nan, mean)
    origin, centre = (np.nanmean(part, axis=-1, keepdims=True) for part in (means, shapes))
    spread = np.nansum(np.abs(means - origin) ** 2, axis=-1, keepdims=True)
    turn = np.nansum((shapes - centre) * (means - origin).conj(), axis=-1, keepdims=True) / spread
    return Frame(turn, centre - turn * origin)


def carried_over(mean: Complex[Values, " points"], previous: Shape, share: Any) -> Shape:
    """The mean fitted to `previous`, with a `share` of the way that `previous` departs from it."""
    return (1 - share) * frame_of(mean, previous).place(mean) + share * previous


def mirrored(shape: Shape, order: Any) -> Shape:
    """The shape that is seen in a mirror at x = 0, where point i becomes point `order[i]`."""
    return -shape[..., order].conj()


def unstretched(shape: Values, stretch: Values) -> Any:
    """The inverse of z ↦ z + stretch · z̄, which lengthens one axis and shortens the other."""
    return (shape - stretch * shape.conj()) / (1 - abs(stretch) ** 2)


def procrustes_distance(mean: Complex[Values, " points"], shape: Shape) -> Float[Any, "*batch"]:
    """The share of `shape` that no similarity of the centred `mean` explains: from 0 to 1."""
    centred = shape - shape.mean(axis=-1, keepdims=True)
    cosine = abs(centred @ mean.conj()) ** 2 / (abs(centred) ** 2).sum(-1) / (abs(mean) ** 2).sum()
    return abs(1 - cosine) ** 0.5


def box_side(width: Any, height: Any, diagonal: bool) -> Any:
    """The side of the square with the same area; or diagonal, which suits a thin turning object."""
    return ((width**2 + height**2) / 2) ** 0.5 if diagonal else width**0.5 * height**0.5


def frame_of_box(box: Float[Values, "*batch 4"], diagonal: bool = False) -> Frame:
    """The upright frame at the box's centre whose unit is its side; NaN if it has none."""
    sides = box[..., 2:] - box[..., :2]
    size = box_side(sides[..., :1], sides[..., 1:], diagonal)
    return Frame(size, to_complex(box[..., :2] + sides / 2)[..., None])


def bounds(points: Float[np.ndarray, "*batch points 2"]) -> Float[np.ndarray, "*batch 4"]:
    """The box around the points that are not NaN."""
    return np.concatenate([np.fmin.reduce(points, -2), np.fmax.reduce(points, -2)], axis=-1)
