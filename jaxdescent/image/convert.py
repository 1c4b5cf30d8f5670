"""Any picture as floats in [0, 1]. NumPy input stays NumPy, and JAX input stays JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

Pixels = jax.Array | np.ndarray

_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601, as in OpenCV and Pillow


def as_picture(image: Any, name: str = "image") -> Shaped[Pixels, "height width channels"]:
    """Check `image` and view it with 1 (grey) or 3 (RGB) channels, dropping any alpha.

    The pixel type is kept and an array is not copied, so a caller can cut out the part it needs
    before paying for a conversion.
    """
    if getattr(image, "mode", None) in ("P", "PA", "CMYK", "YCbCr", "HSV"):
        image = image.convert("RGB")  # a Pillow image whose raw values are not grey or RGB
    pixels = image if isinstance(image, jax.Array) else np.asarray(image)
    if not (pixels.dtype.kind in "buif" or jnp.issubdtype(pixels.dtype, np.floating)):
        raise TypeError(
            f"{name} must be an array of pixels, not {type(image).__name__} (dtype {pixels.dtype});"
            " read a file with jaxdescent.io.read_image"
        )
    if pixels.ndim == 2:
        pixels = pixels[:, :, None]
    if pixels.ndim != 3 or pixels.shape[2] > 4 or 0 in pixels.shape:
        raise ValueError(
            f"{name} must have shape (height, width) or (height, width, 1 to 4 channels), with the"
            f" channels last, but has shape {np.shape(image)}"
        )
    channels = 1 if pixels.shape[2] < 3 else 3
    return pixels if pixels.shape[2] == channels else pixels[:, :, :channels]


def white_level(dtype: Any) -> float:
    """The value of white. Integers wider than 16 bits are taken to hold 8-bit values."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "ui":
        return 1.0
    return float(np.iinfo(dtype).max) if dtype.itemsize <= 2 else 255.0


def to_float(image: Any, name: str = "image") -> Float[Pixels, "height width channels"]:
    """`image` with 1 or 3 channels. Integers become float32 in [0, 1]; floats keep their values."""
    pixels = as_picture(image, name)
    if pixels.dtype in (np.float32, np.float64):
        return pixels
    return pixels.astype(np.float32) / white_level(pixels.dtype)


def to_grey(image: Any, name: str = "image") -> Float[Pixels, "height width"]:
    """The brightness of `image`, scaled as by `to_float`."""
    pixels = to_float(image, name)
    if pixels.shape[2] == 1:
        return pixels[:, :, 0]
    red, green, blue = (pixels[:, :, channel] for channel in range(3))
    # Written around green so that equal channels give exactly their common value.
    return green + _LUMA[0] * (red - green) + _LUMA[2] * (blue - green)
