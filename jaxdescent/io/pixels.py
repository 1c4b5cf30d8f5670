"""What image and video files share: the size limit, orientation, transparency and bit depth."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Shaped, UInt8

from jaxdescent.image.convert import as_picture, white_level

MAX_PIXELS = 120_000_000
ORIENTATION = 0x0112  # the tag's number in EXIF and TIFF

# For each orientation: whether to transpose, and then whether to flip the rows and the columns.
_TURNS = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


def check_pixels(path: Path, width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise ValueError(f"{path}: the image is past the limit of {MAX_PIXELS // 10**6} megapixels")


def turn_of(orientation: Any) -> tuple[bool, bool, bool]:
    """The arguments of `turned` for an EXIF orientation. Viewers ignore an invalid one."""
    return _TURNS.get(orientation if isinstance(orientation, int) else 1, (False, False, False))


def turned(pixels: np.ndarray, transpose: bool, flip_rows: bool, flip_columns: bool) -> np.ndarray:
    pixels = pixels.swapaxes(0, 1) if transpose else pixels
    return np.ascontiguousarray(pixels[:: -1 if flip_rows else 1, :: -1 if flip_columns else 1])


def over_white(colours: np.ndarray, alpha: np.ndarray, premultiplied: bool) -> np.ndarray:
    """Transparent pixels blended over white, in the type of `colours`."""
    opacity = np.clip(alpha / white_level(alpha.dtype), 0, 1)
    if (opacity == 1).all():
        return colours
    white = white_level(colours.dtype)
    blend = (colours if premultiplied else colours * opacity) + white * (1 - opacity)
    return in_type(np.minimum(blend, white) if premultiplied else blend, colours.dtype)


def in_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return (values if dtype.kind == "f" else np.rint(values)).astype(dtype)


def as_frame(
    image: Shaped[ArrayLike, "height width *channels"], name: str = "image"
) -> Shaped[np.ndarray, "height width *rgb"]:
    """Any image that the library accepts, as grey or RGB in its own type.

    Masked pixels become NaN, or 0 where the type has no NaN.
    """
    if isinstance(image, np.ma.MaskedArray):
        image = image.filled(np.nan if image.dtype.kind == "f" else 0)
    pixels = np.asarray(as_picture(image, name, narrowed=False))
    if pixels.dtype.kind not in "uif":  # Booleans and JAX's small floats have no file format.
        pixels = pixels * np.uint8(255) if pixels.dtype == bool else pixels.astype(np.float32)
    return pixels[..., 0] if pixels.shape[2] == 1 else pixels


def to_bytes(image: Shaped[ArrayLike, "height width *channels"]) -> UInt8[np.ndarray, "h w *rgb"]:
    """Any image that the library accepts, as 8-bit grey or RGB."""
    pixels = as_frame(image)
    if pixels.dtype == np.uint8:
        return pixels
    # Floats are on a scale of 1, unless they are plainly on one of 255.
    white = 255 if pixels.dtype.kind == "f" and (pixels > 2).any() else white_level(pixels.dtype)
    return np.rint(np.clip(np.nan_to_num(pixels * (255 / white)), 0, 255)).astype(np.uint8)
