"""Reading an image between its pixels. Points are (x, y), with pixel centres on integers."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdescent.runtime.fusion import apart


def bilinear(
    image: Float[Array, "height width *channels"],
    x: Float[Array, "*points"],
    y: Float[Array, "*points"],
) -> Float[Array, "..."]:
    """Interpolate `image` at (x, y), giving shape (*points, *channels).

    Beyond the border the nearest edge pixel is repeated.
    """
    height, width, *channels = image.shape
    return bilinear_flat(image.reshape(height * width, *channels), width, x, y)


def bilinear_flat(
    flat: Float[Array, "pixels *channels"],
    width: int,
    x: Float[Array, "*points"],
    y: Float[Array, "*points"],
) -> Float[Array, "..."]:
    """`bilinear`, for an image whose rows have been joined."""
    height, channels = len(flat) // width, flat.shape[1:]
    left, across = _cell(x, width)
    top, down = _cell(y, height)
    corner = top * width + left
    right, below = min(1, width - 1), width * min(1, height - 1)

    # Flat gathers that skip the bounds check run twice as fast as `map_coordinates`.
    def read(offset: int) -> Array:
        return flat.at[corner + offset].get(mode="promise_in_bounds", wrap_negative_indices=False)

    across, down = (part.reshape(part.shape + (1,) * len(channels)) for part in (across, down))
    upper = _blend(read(0), read(right), across)
    lower = _blend(read(below), read(below + right), across)
    return _blend(upper, lower, down)


def bilinear_in_passes(
    image: Float[Array, "height width"], places: Float[Array, "2 points"]
) -> Float[Array, " points"]:
    """`bilinear` at many (x, y), in half the time. The image has at least 2 × 2 pixels.

    Pixels are read two at a time, in a pass of their own, so that all else is vectorised.
    """
    height, width = image.shape

    def corners(places: Array) -> Array:
        corner = _cell(places[1], height)[0] * width + _cell(places[0], width)[0]
        return corner[None] + np.array([[0], [width]], np.int32)

    def pairs(flat: Array, corners: Array) -> Array:
        axes = lax.GatherDimensionNumbers((2,), (), (0,))
        return lax.gather(flat, corners[..., None], axes, (2,), mode="promise_in_bounds")

    def blended(pairs: Array, places: Array) -> Array:
        across, down = _cell(places[0], width)[1], _cell(places[1], height)[1]
        upper, lower = (_blend(row[:, 0], row[:, 1], across) for row in pairs)
        return _blend(upper, lower, down)

    return apart(blended, apart(pairs, image.ravel(), apart(corners, places)), places)


def inside(
    shape: tuple[int, ...], x: Float[Array, "*points"], y: Float[Array, "*points"]
) -> Bool[Array, "*points"]:
    """Whether (x, y) lies within the pixel centres of an image of this shape."""
    return (x >= 0) & (x <= shape[1] - 1) & (y >= 0) & (y <= shape[0] - 1)


def _cell(position: Array, size: int) -> tuple[Array, Array]:
    """The pixel before `position`, and the fraction of the way to the next."""
    # `where`, unlike `clip`, keeps the whole derivative for a point exactly on the border.
    position = jnp.where(position < 0, 0, jnp.where(position > size - 1, size - 1, position))
    # Clipping the integer keeps the read in bounds even for NaN, which the fraction passes on.
    index = jnp.clip(position.astype(jnp.int32), 0, max(size - 2, 0))
    return index, position - index.astype(position.dtype)


def _blend(first: Array, second: Array, fraction: Array) -> Array:
    return first + fraction * (second - first)
