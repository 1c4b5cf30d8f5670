"""Square grey crops in which every object has the same size.

Positions in a crop are measured from its centre, in units of the object's size.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from jaxdescent.image.convert import to_grey
from jaxdescent.landmarks.programs import layout_of, program
from jaxdescent.runtime.fusion import apart
from jaxdescent.runtime.inputs import is_traced

# Saved models depend on these three.
OBJECT_PIXELS = 112
CROP_PIXELS = 176
_CONTRAST = 0.2

# One pass blends this many rows, which is enough to shrink a picture by half as much.
_TAPS_AT_ONCE = 5

Crop = Float[Array, "side side"]


class Window(NamedTuple):
    """The part of a picture that a crop is made from."""

    passes: int
    pixels: Shaped[Any, "height width channels"]
    view: Any  # the crop's x, y and spacing, and the width and height in use


def with_unit_contrast(pixels: Crop) -> Crop:
    """The crop at one mean and contrast, however dim it was. Missing pixels become its mean."""
    # Every fourth row tells as much as all of them.
    rows = pixels[::4]
    known = ~jnp.isnan(rows)

    def total(values: Any) -> Array:
        # A CPU vectorises a product, but not a sum.
        columns = jnp.matmul(
            jnp.ones(len(rows), rows.dtype), jnp.where(known, values, 0), precision="highest"
        )
        return columns.sum()

    count = jnp.maximum(total(jnp.ones_like(rows)), 1)
    mean = total(rows) / count
    variance = total((rows - mean) ** 2) / count
    # The floor keeps the rounding errors of a flat picture from becoming a pattern.
    gain = _CONTRAST * lax.rsqrt(variance + (1e-3 * mean) ** 2 + 1e-20)
    return jnp.where(jnp.isnan(pixels), 0, pixels - mean) * gain


def crop(
    picture: Shaped[Any, "height width channels"], centre: Any, size: Any, side: int = CROP_PIXELS
) -> Crop:
    """The neighbourhood of an object of this `size`, smoothed as it is shrunk.

    The picture's edge is repeated beyond it.
    """
    if is_traced((picture, centre, size)):
        passes, pixels, view = whole_window(picture, centre, size)
        return resample((side, passes), pixels, view)
    passes, pixels, view = cut_window(picture, centre, size, side)
    arrays = pixels, np.array(view, np.float32)
    return program(resample, (side, passes), layout_of(arrays))(*arrays)


def cut_window(picture: Any, centre: complex, size: float, side: int = CROP_PIXELS) -> Window:
    """What a crop needs of `picture`, padded to one of a few sizes.

    Photos of all sizes thus share a few compiled programs, and a small object in a large photo
    costs little.
    """
    height, width, _ = picture.shape
    x, y, spacing = float(centre.real), float(centre.imag), float(size) / OBJECT_PIXELS
    if not math.isfinite(x + y + spacing):
        passes, pixels, view = cut_window(picture, 0, 0, side)
        return Window(passes, pixels, [math.nan] * len(view))
    reach, passes = spacing * (side + 1) / 2 + 1, _passes(spacing, picture)
    (left, right), (top, bottom) = _span(x, reach, width), _span(y, reach, height)
    part, padded = np.asarray(picture)[top:bottom, left:right], passes * _window_side(side)
    if part.dtype.kind in "ui" and part.dtype.itemsize <= 2:
        pixels = np.empty((padded, padded, part.shape[2]), part.dtype.type)
    else:
        part, pixels = to_grey(part)[:, :, None], np.zeros((padded, padded, 1), np.float32)
    pixels[: bottom - top, : right - left] = part
    return Window(passes, pixels, [x - left, y - top, spacing, right - left, bottom - top])


def _window_side(side: int) -> int:
    return math.ceil(_TAPS_AT_ONCE / 2 * (side + 1)) + 5


def _passes(spacing: float, picture: Any) -> int:
    """Enough for this spacing, or for a crop that takes in the whole picture: a power of two."""
    needed = min(2 * spacing / _TAPS_AT_ONCE, max(picture.shape[:2]) / _window_side(CROP_PIXELS))
    return 1 << max(math.ceil(needed) - 1, 0).bit_length()


def _span(centre: float, reach: float, length: int) -> tuple[int, int]:
    start = min(max(math.floor(centre - reach), 0), length - 1)
    return start, min(max(math.ceil(centre + reach) + 1, start + 1), length)


def resample(sizes: tuple[int, int], picture: Any, view: Float[Array, " 5"]) -> Crop:
    """The crop of a window; `sizes` are its side and the number of passes."""
    x, y, spacing, width, height = view
    rows = _resample_rows(jnp.asarray(picture), y, spacing, height, *sizes)
    return _resample_rows(rows.T, x, spacing, width, *sizes).T


def zoomed_crop(picture: Any, view: Float[Array, " 5"], passes: int, zoom: int) -> Crop:
    """The crop of a window, with `zoom` times as many pixels a side, indexed by [x, y]."""
    finer = view / jnp.array([1, 1, zoom, 1, 1], view.dtype)
    return resample((zoom * CROP_PIXELS, max(passes // zoom, 1)), picture, finer).T


def whole_window(picture: Any, centre: Any, size: Any) -> Window:
    """For traced values, where no part of the picture can be ruled out."""
    height, width, _ = picture.shape
    view = jnp.array([centre.real, centre.imag, size / OBJECT_PIXELS, width, height])
    return Window(_passes(math.inf, picture), picture, view.astype(jnp.float32))


def _resample_rows(
    image: Array, centre: Array, spacing: Array, length: Array, side: int, passes: int
) -> Array:
    """`side` rows, each a triangle-weighted mean of some among the first `length` of `image`."""
    taps = jnp.arange(passes * _TAPS_AT_ONCE, dtype=jnp.float32)[:, None]
    radius = jnp.clip(spacing, 1, len(taps) / 2)
    position = centre + spacing * (jnp.arange(side, dtype=jnp.float32)[None] - (side - 1) / 2)
    position = jnp.clip(position, -radius, length - 1 + radius)
    rows = jnp.floor(position - radius) + 1 + taps
    weights = jnp.maximum(1 - jnp.abs(rows - position) / radius, 0)
    weights = (weights / weights.sum(axis=0, keepdims=True)).reshape(passes, -1, side, 1)
    rows = jnp.clip(rows.astype(jnp.int32), 0, length.astype(jnp.int32) - 1)
    rows = rows.reshape(passes, -1, side)

    def blend(image: Array, rows: Array, weights: Array) -> Array:
        read = [
            image.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False) for row in rows
        ]
        # Only the rows that are read are made grey, so no float copy of the picture is stored.
        grey = (jnp.asarray(to_grey(part), jnp.float32) for part in read)
        return functools.reduce(jnp.add, map(jnp.multiply, weights, grey))

    total = apart(blend, image, rows[0], weights[0])
    return lax.fori_loop(1, passes, lambda k, sum_: sum_ + blend(image, rows[k], weights[k]), total)
