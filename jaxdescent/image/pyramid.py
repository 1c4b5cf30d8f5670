"""Smoothing, halving and differences of images, in NumPy unless they are being traced.

Rows and columns are the last two axes. Channels come before them, where they vectorise best.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdescent.image.convert import Pixels
from jaxdescent.runtime.inputs import array_module

Stack = Float[Pixels, "*stack height width"]
_ROWS, _COLUMNS = -2, -1


def shrink(image: Stack) -> Stack:
    """Smooth by (1, 3, 3, 1)/8 and keep every second pixel, only where the filter fits.

    Pixel i of the result lies at 2i + 1.5, and a side of 2n + 2 becomes one of n.
    """
    for axis in (_ROWS, _COLUMNS):
        count = image.shape[axis] // 2 - 1
        a, b, c, d = (_cut(image, axis, k, k + 2 * count - 1, 2) for k in range(4))
        image = 0.125 * (a + d) + 0.375 * (b + c)
    return image


def halve(images: Stack, weights: Float[Pixels, "height width"]) -> tuple[Stack, Pixels]:
    """Images at half the size, with pixel i at 2i + 0.5, and the weight behind each pixel.

    Each value is a weighted mean of real pixels alone, so nothing darkens near a border or a
    hole, and the weight there says how much of the filter was filled.
    """
    xp = array_module(images, weights)
    sums, weights = (
        shrink(_padded(_padded(part, _ROWS), _COLUMNS))
        for part in (images * xp.broadcast_to(weights, images.shape), weights)
    )
    return sums / xp.broadcast_to(xp.where(weights > 0, weights, 1), sums.shape), weights


def smooth(images: Stack, weights: Float[Pixels, "height width"], sigma: float) -> Stack:
    """A Gaussian blur that, like `halve`, averages real pixels alone."""
    xp, reach = array_module(images, weights), round(3 * sigma)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2).tolist()

    def blurred(array: Any) -> Any:
        for axis in (_ROWS, _COLUMNS):
            size, wide = array.shape[axis], _padded(array, axis, reach)
            array = sum(tap * _cut(wide, axis, k, k + size) for k, tap in enumerate(taps))
        return array

    sums, totals = blurred(images * xp.broadcast_to(weights, images.shape)), blurred(weights)
    return sums / xp.broadcast_to(xp.where(totals > 0, totals, 1), sums.shape)


def slopes(images: Stack, known: Bool[Pixels, "height width"]) -> tuple[Stack, Stack]:
    """∂/∂x and ∂/∂y: central differences, or one-sided beside a border or an unknown pixel."""
    xp = array_module(images, known)
    known = known.reshape((1,) * (images.ndim - 2) + known.shape)

    def along(axis: int) -> Stack:
        usable = _cut(known, axis, 1, None) & _cut(known, axis, 0, -1)
        parts = xp.where(usable, xp.diff(images, axis=axis), 0), usable.astype(images.dtype)
        total, count = (
            _cut(padded, axis, 1, None) + _cut(padded, axis, 0, -1)
            for padded in (_padded(part, axis) for part in parts)
        )
        return total / xp.maximum(count, 1)

    return along(_COLUMNS), along(_ROWS)


def _cut(array: Any, axis: int, start: int, stop: int | None, stride: int = 1) -> Any:
    if isinstance(array, jax.Array):  # indexing with a stride would become a gather
        return jax.lax.slice_in_dim(array, start, stop, stride, array.ndim + axis)
    return array[(..., slice(start, stop, stride), *[slice(None)] * (-1 - axis))]


def _padded(array: Any, axis: int, width: int = 1) -> Any:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (width, width)
    return array_module(array).pad(array, widths)
