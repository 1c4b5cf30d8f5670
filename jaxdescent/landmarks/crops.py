"""Square grey crops in which every object has the same size.

Positions in a crop are measured from its centre, in units of the object's size.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from jaxdescent.image.convert import to_grey

# Saved models depend on these two.
OBJECT_PIXELS = 112
CROP_PIXELS = 176

Crop = Float[Array, "side side"]


def crop(
    picture: Shaped[Any, "height width channels"], centre: Any, size: Any, side: int = CROP_PIXELS
) -> Crop:
    """The neighbourhood of an object of this `size`, smoothed as it is shrunk.

    The picture's edge is repeated beyond it. Unless values are being traced, only a window of the
    picture goes to the device, padded to one of a few sizes: photos of all sizes then share a few
    compiled programs, and a small face in a large photo costs little.
    """
    height, width, channels = picture.shape
    # No object is taken to be over twice the picture's size when deciding how much to smooth.
    most_taps = math.ceil(4 * max(height, width, side) / side)
    if any(isinstance(value, jax.core.Tracer) for value in (picture, centre, size)):
        view = jnp.array([centre.real, centre.imag, size / OBJECT_PIXELS, width, height])
        return _resample(to_grey(picture), view.astype(jnp.float32), most_taps, side)

    x, y, spacing = float(centre.real), float(centre.imag), float(size) / OBJECT_PIXELS
    if not math.isfinite(x + y + spacing):
        return jnp.full((side, side), jnp.nan, jnp.float32)
    reach = spacing * (side + 1) / 2 + 1
    (left, right), (top, bottom) = _span(x, reach, width), _span(y, reach, height)
    part = np.asarray(picture)[top:bottom, left:right]
    padded = _round_up(max(part.shape[:2]))
    narrow = part.dtype.kind in "ui" and part.dtype.itemsize <= 2
    if not narrow:
        part = to_grey(part)[:, :, None]
    dtype = part.dtype.newbyteorder("=") if narrow else np.float32
    window = np.zeros((padded, padded, part.shape[2]), dtype)
    window[: bottom - top, : right - left] = part
    taps = min(math.ceil(2 * max(spacing, 1)), most_taps)
    view = np.array([x - left, y - top, spacing, right - left, bottom - top, taps], np.float32)
    return _resample_window(window, view, side)


def _span(centre: float, reach: float, length: int) -> tuple[int, int]:
    start = min(max(math.floor(centre - reach), 0), length - 1)
    return start, min(max(math.ceil(centre + reach) + 1, start + 1), length)


def _round_up(length: int) -> int:
    """The next of 128, 192, 256, 384, 512 and so on."""
    power = max(128, 1 << (length - 1).bit_length())
    return power * 3 // 4 if 128 < length <= power * 3 // 4 else power


@partial(jax.jit, static_argnums=2)
def _resample_window(window: Array, view: Float[Array, " 6"], side: int) -> Crop:
    return _resample(to_grey(window), view[:5], view[5].astype(jnp.int32), side)


def _resample(grey: Any, view: Float[Array, " 5"], taps: Any, side: int) -> Crop:
    x, y, spacing, width, height = view
    rows = _resample_rows(jnp.asarray(grey, jnp.float32), y, spacing, height, taps, side)
    return _resample_rows(rows.T, x, spacing, width, taps, side).T


def _resample_rows(
    image: Array, centre: Array, spacing: Array, length: Array, taps: Any, side: int
) -> Array:
    """`side` rows, each a triangle-weighted mean of `taps` among the first `length` of `image`."""
    position = centre + spacing * (jnp.arange(side, dtype=jnp.float32) - (side - 1) / 2)
    radius = jnp.clip(spacing, 1, jnp.asarray(taps, jnp.float32) / 2)
    position = jnp.clip(position, -radius, length - 1 + radius)
    first = jnp.floor(position - radius) + 1

    def add(tap: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        row = first + tap.astype(jnp.float32)
        weight = jnp.maximum(1 - jnp.abs(row - position) / radius, 0)[:, None]
        index = jnp.clip(row.astype(jnp.int32), 0, length.astype(jnp.int32) - 1)
        rows = image.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return sums[0] + weight * rows, sums[1] + weight

    zeros = jnp.zeros((side, image.shape[1]), jnp.float32), jnp.zeros((side, 1), jnp.float32)
    total, weights = lax.fori_loop(0, taps, add, zeros)
    return total * (1 / weights)
