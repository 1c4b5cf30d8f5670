"""Any picture as floats in [0, 1]. NumPy input stays NumPy, and JAX input stays JAX."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from jaxdescent.runtime.inputs import as_array
from jaxdescent.runtime.narrowing import check_narrowing, x64_is_on

Pixels = jax.Array | np.ndarray

_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601, as in OpenCV and Pillow


def as_picture(
    image: Any, name: str = "image", *, narrowed: bool = True
) -> Shaped[Pixels, "height width channels"]:
    """Check `image` and view it with 1 (grey) or 3 (RGB) channels, dropping any alpha.

    The pixel type is kept and an array is not copied, so a caller can cut out the part it needs
    before paying for a conversion. A picture with masked pixels comes back as `to_float` would
    give it, with NaN there. If `narrowed`, one that 32 bits would ruin is refused while x64 is off.
    """
    pixels = as_pixels(image, name)
    stored = _integer_type(image) if pixels.dtype.kind == "f" and pixels is not image else None
    if stored is not None:
        pixels = pixels.astype(np.float32) / white_level(stored)
    if pixels.ndim == 2:
        pixels = pixels[:, :, None]
    if pixels.ndim != 3 or pixels.shape[2] > 4 or 0 in pixels.shape:
        raise ValueError(
            f"{name} must have shape (height, width) or (height, width, 1 to 4 channels), with the"
            f" channels last, but has shape {np.shape(image)}"
        )
    channels = 1 if pixels.shape[2] < 3 else 3
    pixels = pixels if pixels.shape[2] == channels else pixels[:, :, :channels]
    if narrowed:
        check_contrast(name, pixels)
    return pixels


def as_pixels(image: Any, name: str) -> Shaped[Pixels, "..."]:
    """`image` as a plain array of real numbers, of any shape, with NaN for masked pixels."""
    if getattr(image, "mode", None) in ("P", "PA", "CMYK", "YCbCr", "HSV"):
        image = image.convert("RGB")  # a Pillow image whose raw values are not grey or RGB
    try:
        pixels = as_array(name, image, missing=True, narrowed=False)
    except TypeError as error:
        raise TypeError(
            f"{name} must be an array of pixels, not {type(image).__name__} ({error}); "
            "read a file with jaxdescent.io.read_image"
        ) from None
    if not (pixels.dtype.kind in "buif" or jnp.issubdtype(pixels.dtype, np.floating)):
        raise TypeError(f"{name} must be an array of pixels, which are real, not {pixels.dtype}")
    return pixels


def _integer_type(image: Any) -> np.dtype | None:
    """Of a masked array or a nullable table, whose integers became floats to make room for NaN."""
    types = list(image.dtypes) if hasattr(image, "columns") else [getattr(image, "dtype", None)]
    types = [getattr(one, "numpy_dtype", one) for one in types]
    if all(isinstance(one, np.dtype) and one.kind in "ui" for one in types):
        return np.result_type(*types)
    return None


def check_contrast(name: str, pixels: Pixels) -> None:
    """Refuse a picture whose range of values is lost in 32 bits. Flat parts alone do no harm."""
    if not isinstance(pixels, np.ndarray) or pixels.itemsize < 8 or x64_is_on():
        return

    def check(values: np.ndarray) -> None:
        values = values[np.isfinite(values)] if values.dtype.kind == "f" else values
        if values.size:
            check_narrowing(name, np.linspace(values.min(), values.max(), 38).astype(values.dtype))

    if pixels.dtype.kind == "f":
        # A sample clears nearly every picture. Integers get no such pass, since one could wrap.
        with contextlib.suppress(ValueError):
            sample = pixels[:: len(pixels) // 32 + 1, :: pixels.shape[1] // 32 + 1]
            if sample.max() > sample.min():
                check(sample)
                return
    check(pixels)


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
