"""The image, as each level of the template's pyramid sees it.

The coarse levels come from the surroundings of the start, resampled into the template's frame.
So their cost does not grow with the image, and they are smoothed as the template's were,
however the start turns or scales it. The finest level reads the image itself.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.align.warps import Frame, Matrix, compose, invert, project
from jaxdescent.image.convert import Pixels, to_float, to_grey
from jaxdescent.image.pyramid import shrink
from jaxdescent.image.sampling import bilinear, bilinear_flat

Picture = Float[Array, "channels height width"]
Plane = Float[Array, "height width"]

# Whole rows of pixels come and go at the border. Drawing it here keeps that away from the
# usual answers, shifts by whole or half pixels, around which it could make a solve cycle.
_INSET = 0.3


class View(NamedTuple):
    """The pixels that one level samples. NaN stands for what cannot be seen."""

    pixels: Picture
    from_image: Matrix | None = None  # to these pixels; None if they are the image's own
    # The channels, flattened. A loop that reads these makes no array as large as the image.
    planes: tuple[Float[Array, " pixels"], ...] | None = None

    @classmethod
    def of_image(cls, pixels: Picture) -> "View":
        return cls(pixels, None, tuple(plane.ravel() for plane in pixels))

    def locate(self, matrix: Matrix, x: Array, y: Array) -> tuple[Array, Array]:
        if self.from_image is not None:
            matrix = compose(self.from_image, matrix)
        return project(matrix, x, y)

    def sample(self, matrix: Matrix, x: Array, y: Array) -> Picture:
        """The values under a warp of (x, y), with NaN beyond the border."""
        u, v = self.locate(matrix, x, y)
        _, height, width = self.pixels.shape
        seen = (u > _INSET) & (u < width - 1 - _INSET) & (v > _INSET) & (v < height - 1 - _INSET)
        planes = self.planes or [plane.ravel() for plane in self.pixels]
        values = jnp.stack([bilinear_flat(plane, width, u, v) for plane in planes])
        return jnp.where(seen[None], values, jnp.nan)


def materialised(values: Picture) -> Picture:
    """`values` and a spare last row, which XLA is made to compute in one kernel, on one thread.

    Left alone on a CPU it repeats the sampling in every kernel that reads the result, and wakes
    a second thread for each, which takes longer than the work. It does neither for a write at
    an offset that it cannot foresee. Cut the spare row off where the values are used.
    """
    channels, height, width = values.shape
    buffer = jnp.full((channels, height + 1, width), jnp.nan, values.dtype)
    offset = lax.optimization_barrier(jnp.int32(0))
    return lax.dynamic_update_slice_in_dim(buffer, values, offset, 1)


def as_scene(image: Pixels, channels: int, dtype: Any) -> Picture:
    """`image` as floats of this width, in grey unless both it and the template have colour."""
    planes = to_grey(image)[None] if channels == 1 else to_float(image).transpose(2, 0, 1)
    return jnp.asarray(planes, dtype)


def as_grey(planes: Any) -> Any:
    return to_grey(planes.transpose(1, 2, 0))[None]


def read(pixels: Picture, x: Array, y: Array) -> Picture:
    return jnp.stack([bilinear(plane, x, y) for plane in pixels])


def coarse_views(image: View, start: Matrix, frame: Frame, levels: range, reach: float) -> View:
    """The views of these levels, stacked. They extend about `reach` pixels around the template."""
    margins = {levels[-1]: max(2, round(reach / 2 ** levels[-1]))}
    for level in range(levels[-1], 1, -1):
        margins[level - 1] = 2 * margins[level] + 1
    # Between four pixels, interpolation is the mean that halves them.
    pyramid = {1: materialised(image.sample(start, *frame.grid(1, start.dtype, margins[1])))}
    for level in range(2, levels.stop):
        pyramid[level] = jnp.asarray(shrink(pyramid[level - 1]))

    def padded(pixels: Picture) -> Picture:
        sizes = zip(pyramid[levels[0]].shape, pixels.shape, strict=True)
        return jnp.pad(pixels, [(0, full - own) for full, own in sizes], constant_values=jnp.nan)

    to_pixels = np.stack([frame.to_pixels(level, margins[level]) for level in levels])
    return View(
        jnp.stack([padded(pyramid[level]) for level in levels]), compose(to_pixels, invert(start))
    )
