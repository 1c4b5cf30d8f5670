"""Cubic interpolation, for costs that are differentiated twice."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Real


def cubic(
    image: Real[Array, "height width *channels"],
    x: Float[Array, "*points"],
    y: Float[Array, "*points"],
) -> Float[Array, "..."]:
    """Interpolate `image` at (x, y) by Catmull-Rom splines, giving shape (*points, *channels).

    The surface passes through the pixels, has a continuous slope, and reproduces any quadratic
    with its second derivatives. Beyond the border the nearest edge pixel is repeated.
    """
    height, width, *channels = image.shape
    (columns, across), (rows, down) = _taps(x, width), _taps(y, height)
    flat = image.reshape(height * width, *channels)
    places = rows[:, None] * width + columns[None]
    values = flat.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    values = values.astype(across.dtype)
    across, down = (part.reshape(part.shape + (1,) * len(channels)) for part in (across, down))
    return _spline(_spline(values, down[None]), across)


def _taps(position: Array, size: int) -> tuple[Int[Array, "4 *points"], Array]:
    """The four pixels around `position`, and the fraction of the way between the middle two."""
    # One pixel out, the repeated edge has made the spline flat, so this cut leaves no kink.
    position = jnp.clip(position, -1, size)
    before = jnp.floor(position)
    offsets = jnp.arange(-1, 3, dtype=jnp.int32).reshape((4,) + (1,) * position.ndim)
    return jnp.clip(before.astype(jnp.int32)[None] + offsets, 0, size - 1), position - before


def _spline(values: Float[Array, "4 ..."], t: Array) -> Array:
    a, b, c, d = values
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
