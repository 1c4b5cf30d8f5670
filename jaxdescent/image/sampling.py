"""Reading an image between its pixels. Points are (x, y), with pixel centres on integers."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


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
