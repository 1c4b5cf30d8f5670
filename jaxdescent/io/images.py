"""Image files."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np
from jaxtyping import ArrayLike, Shaped, UInt8

from jaxdescent.image.convert import as_picture, white_level
from jaxdescent.io.files import PathLike, check_file, replacing
from jaxdescent.runtime.extras import require

MAX_PIXELS = 120_000_000
IMAGE_SUFFIXES = (
    *(".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp", ".avif", ".gif", ".jp2"),
    *(".ppm", ".pgm", ".pbm", ".pnm"),
)
# Named, since some of Pillow's other formats hand the file to an outside program.
_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "AVIF", "GIF", "JPEG2000", "PPM")
_ORIENTATION = 0x0112


def read_image(path: PathLike, *, exif: bool = True) -> Shaped[np.ndarray, "height width *rgb"]:
    """Read a photo as a viewer shows it.

    Args:
        path: a JPEG, PNG, TIFF, BMP, WebP, AVIF, GIF, JPEG 2000 or Netpbm file of at most 120
            megapixels.
        exif: whether to turn the image upright as its EXIF orientation says. Points then refer to
            the upright image. With False, pixels come as they are stored.

    Returns:
        An (H, W) array for a grey image, and (H, W, 3) RGB for any other. Transparent pixels are
        blended over white. The type is uint8, but 16-bit and float grey images keep theirs.
    """
    return _read(Path(path), exif, None)


def _read(path: Path, exif: bool, size: tuple[int, int] | None) -> np.ndarray:
    pillow = require("PIL.Image", "vision", "Reading images")
    operations = require("PIL.ImageOps", "vision", "Reading images")
    check_file(path)
    too_large = f"{path}: the image is past the limit of {MAX_PIXELS // 10**6} megapixels"
    pillow.init()
    with path.open("rb") as file, warnings.catch_warnings():
        # Pillow warns of large images, which have their own limit, and of flaws in metadata.
        warnings.filterwarnings("ignore", module="PIL")
        try:
            image = pillow.open(file, formats=[name for name in _FORMATS if name in pillow.OPEN])
            if image.width * image.height > MAX_PIXELS:
                raise pillow.DecompressionBombError
            image.load()
            # Some labelling tools ignore a quarter turn, which shows in the size that they record.
            is_turned = image.getexif().get(_ORIENTATION) in (5, 6, 7, 8)
            if exif and not (is_turned and size == image.size and image.width != image.height):
                operations.exif_transpose(image, in_place=True)
        except pillow.DecompressionBombError:
            raise ValueError(too_large) from None
        except pillow.UnidentifiedImageError:
            raise ValueError(f"{path}: not an image in a known format, such as JPEG") from None
        except (OSError, SyntaxError, ValueError, EOFError) as error:
            raise ValueError(f"{path}: a damaged image ({error})") from None
    if size is not None and size != image.size:
        raise ValueError(
            f"{path}: the image is {image.width} × {image.height}, but its annotations were made "
            f"on one of {size[0]} × {size[1]}"
        )
    return _pixels(image, path)


def _pixels(image: Any, path: Path) -> np.ndarray:
    if image.mode == "F":
        return np.array(image)
    if image.mode.startswith("I"):
        pixels = np.asarray(image)
        if pixels.min() < 0 or pixels.max() > 65535:
            raise ValueError(f"{path}: integer pixels outside 0 to 65535; save it with 16 bits")
        return pixels.astype(np.uint16)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        pillow = require("PIL.Image", "vision", "Reading images")
        white = pillow.new("RGBA", image.size, "white")
        image = pillow.alpha_composite(white, image.convert("RGBA"))
    return np.array(image if image.mode == mode else image.convert(mode))


class ImageFiles(Sequence[np.ndarray]):
    """Images that are read from `paths` each time they are indexed, and never held."""

    def __init__(
        self, paths: Iterable[Path], sizes: Iterable[tuple[int, int] | None], exif: bool
    ) -> None:
        self.paths = tuple(paths)
        self._sizes = tuple(sizes)
        self._exif = exif

    def __len__(self) -> int:
        return len(self.paths)

    def __repr__(self) -> str:
        return f"<{len(self)} image files>"

    @overload
    def __getitem__(self, index: int) -> np.ndarray: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | np.ndarray) -> "ImageFiles": ...
    def __getitem__(self, index: Any) -> "np.ndarray | ImageFiles":
        if not isinstance(index, slice) and np.ndim(index) == 0:
            return _read(self.paths[index], self._exif, self._sizes[index])
        chosen = np.arange(len(self))[index]
        paths, sizes = [self.paths[i] for i in chosen], [self._sizes[i] for i in chosen]
        return ImageFiles(paths, sizes, self._exif)


def to_bytes(image: Shaped[ArrayLike, "height width *channels"]) -> UInt8[np.ndarray, "h w *rgb"]:
    """Any image that the library accepts, as 8-bit grey or RGB."""
    pixels = np.asarray(as_picture(image))
    pixels = pixels[..., 0] if pixels.shape[2] == 1 else pixels
    if pixels.dtype == np.uint8:
        return pixels
    # Floats are on a scale of 1, unless they are plainly on one of 255.
    white = 255 if pixels.dtype.kind == "f" and (pixels > 2).any() else white_level(pixels.dtype)
    return np.rint(np.clip(np.nan_to_num(pixels * (255 / white)), 0, 255)).astype(np.uint8)


def write_image(path: PathLike, image: Shaped[ArrayLike, "height width *channels"]) -> None:
    """Write a grey or RGB image with 8 bits a channel, in the format that the suffix names."""
    pillow = require("PIL.Image", "vision", "Writing images")
    path = Path(path)
    if path.suffix.lower() not in IMAGE_SUFFIXES:
        raise ValueError(f"{path}: an image's name must end in one of {', '.join(IMAGE_SUFFIXES)}")
    options = {"quality": 95} if path.suffix.lower() in (".jpg", ".jpeg") else {}
    with replacing(path) as temporary:
        pillow.fromarray(to_bytes(image)).save(temporary, **options)
