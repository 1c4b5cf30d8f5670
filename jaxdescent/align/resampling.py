"""Applying a warp that has been found."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from jaxdescent.align.warps import as_matrix, project
from jaxdescent.image.convert import Pixels, as_pixels, check_contrast
from jaxdescent.image.cubic import cubic
from jaxdescent.image.sampling import bilinear
from jaxdescent.runtime import checks
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import float_width


def _nearest(image: Array, x: Float[Array, "*points"], y: Float[Array, "*points"]) -> Array:
    row, column = (jnp.floor(position + 0.5).astype(jnp.int32) for position in (y, x))
    return image.at[row, column].get(mode="clip", wrap_negative_indices=False)


INTERPOLATIONS = {"nearest": _nearest, "linear": bilinear, "cubic": cubic}


def warp(
    image: Any,
    matrix: Any,
    shape: Sequence[int],
    *,
    interpolation: str = "linear",
    fill: float = 0,
) -> Shaped[Array, "height width *channels"]:
    """The image, resampled on to the template: pixel (x, y) is read at `matrix @ (x, y, 1)`.

    The result keeps the image's channels, units and type. It is NaN wherever a NaN or masked
    pixel has a part in it. The call works under `jit`, `vmap` and `grad`.

    Args:
        image: Of shape (height, width) or (height, width, channels).
        matrix: 3 × 3 or 2 × 3, such as an `Alignment`'s.
        shape: The template's (height, width). A third entry is ignored.
        interpolation: `"linear"`; `"cubic"`, which blurs less; or `"nearest"`, for labels.
        fill: The value beyond the image's border. NaN suits floats.

    >>> image = np.arange(12, dtype=np.uint8).reshape(3, 4)
    >>> jd.align.warp(image, [[1, 0, 2], [0, 1, 1]], (2, 3)).tolist()
    [[6, 7, 0], [10, 11, 0]]
    """
    pixels = as_pixels(image, "image")
    if pixels.ndim not in (2, 3) or 0 in pixels.shape:
        raise ValueError(
            f"image must have shape (height, width) or (height, width, channels), not "
            f"{pixels.shape}; for a stack use jax.vmap"
        )
    check_contrast("image", pixels)
    if np.ndim(shape) != 1 or len(shape) not in (2, 3):
        raise ValueError(f"shape must be the template's (height, width), not {shape!r:.60}")
    for side in shape[:2]:
        checks.check_count("each side in shape", side, 1)
    checks.check_choice("interpolation", interpolation, INTERPOLATIONS)
    size = int(shape[0]), int(shape[1])
    return _warp(pixels, as_matrix(matrix, "matrix"), size, interpolation, _as_fill(fill, pixels))


def _as_fill(fill: Any, pixels: Pixels) -> np.ndarray:
    if not isinstance(fill, int | float | np.integer | np.floating):
        raise TypeError(f"fill must be a single number, not {fill!r:.60}")
    with np.errstate(invalid="ignore"):
        value = np.asarray(fill).astype(jnp.result_type(pixels))
    if pixels.dtype.kind in "bui" and value != fill:
        raise ValueError(f"fill is {fill}, which {pixels.dtype} cannot hold; make the image float")
    return value


@compiled
def _warp(
    pixels: Pixels, matrix: Pixels, shape: tuple[int, int], interpolation: str, fill: Pixels
) -> Array:
    # Integers of 32 bits or more need a wider float than theirs, where there is one.
    wide = pixels.dtype.kind in "ui" and pixels.dtype.itemsize >= 4
    dtype = float_width() if wide else float_width(pixels, np.float32(0))
    matrix, (height, width) = jnp.asarray(matrix, dtype), shape
    # A matrix and its negative are one warp, with the template's centre ahead of the horizon.
    matrix *= jnp.sign(matrix[2] @ np.array([width / 2, height / 2, 1], dtype))
    matrix /= jnp.abs(matrix[2]).max()
    x, y = project(
        matrix, jnp.arange(width, dtype=dtype)[None], jnp.arange(height, dtype=dtype)[:, None]
    )
    seen = (x >= -0.5) & (x <= pixels.shape[1] - 0.5) & (y >= -0.5) & (y <= pixels.shape[0] - 0.5)
    values = _sample(jnp.asarray(pixels), x, y, interpolation)
    return jnp.where(seen if pixels.ndim == 2 else seen[:, :, None], values, fill)


def _sample(pixels: Array, x: Array, y: Array, interpolation: str) -> Array:
    read = INTERPOLATIONS[interpolation]
    if interpolation == "nearest":
        return read(pixels, x, y)
    if pixels.dtype.kind in "bui":
        limits = np.iinfo(pixels.dtype) if pixels.dtype.kind != "b" else None
        low, high = (0, 1) if limits is None else (float(limits.min), float(limits.max))
        return jnp.clip(jnp.round(read(pixels.astype(x.dtype), x, y)), low, high).astype(
            pixels.dtype
        )
    # Missing pixels are resampled apart, since even a weight of zero would spread a NaN.
    known = jnp.isfinite(pixels)
    values, missing = (read(a.astype(x.dtype), x, y) for a in (jnp.where(known, pixels, 0), ~known))
    return jnp.where(missing == 0, values, jnp.nan).astype(pixels.dtype)
