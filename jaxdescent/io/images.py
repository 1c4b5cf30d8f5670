"""Image files."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, overload

import numpy as np
from jaxtyping import ArrayLike, Shaped

from jaxdescent.io.files import PathLike, check_file, decoding, replacing
from jaxdescent.io.pixels import MAX_PIXELS, ORIENTATION, check_pixels, to_bytes, turn_of, turned
from jaxdescent.io.tiff import is_tiff, open_stack
from jaxdescent.runtime.extras import require

IMAGE_SUFFIXES = (
    *(".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp", ".avif", ".gif", ".jp2"),
    *(".ppm", ".pgm", ".pbm", ".pnm"),
)
# Named, since some of Pillow's other formats hand the file to an outside program.
_FORMATS = ("JPEG", "PNG", "BMP", "WEBP", "AVIF", "GIF", "JPEG2000", "PPM")


def read_image(path: PathLike, *, exif: bool = True) -> Shaped[np.ndarray, "height width *rgb"]:
    """Read a photo as a viewer shows it.

    Args:
        path: a JPEG, PNG, TIFF, BMP, WebP, AVIF, GIF, JPEG 2000 or Netpbm file of at most 120
            megapixels.
        exif: whether to turn the image upright as its EXIF orientation says. Points then refer to
            the upright image. With False, pixels come as they are stored.

    Returns:
        An (H, W) array for a grey image, and (H, W, 3) RGB for any other. Transparent pixels are
        blended over white. A TIFF keeps its own type. Other files give uint8, or uint16 for 16-bit
        grey.

    Raises:
        ValueError: if the file is damaged, or holds several pictures, as `read_video` reads them.
    """
    return _read(Path(path), exif, None)


def image_size(path: Path, exif: bool) -> tuple[int, int]:
    """The width and height of what `read_image` would give."""
    with _open(path) as image:
        width, height = image.size
        return (height, width) if exif and turn_of(image.orientation())[0] else (width, height)


def _read(path: Path, exif: bool, size: tuple[int, int] | None) -> np.ndarray:
    with _open(path) as image:
        pixels, turn = image.pixels(), turn_of(image.orientation() if exif else None)
    # Some labelling tools ignore a quarter turn, which shows in the size that they record.
    if not (turn[0] and size == image.size and size != image.size[::-1]):
        pixels = turned(pixels, *turn)
    height, width = pixels.shape[:2]
    if size is not None and size != (width, height):
        raise ValueError(
            f"{path}: the image is {width} × {height}, but its annotations were made "
            f"on one of {size[0]} × {size[1]}"
        )
    # The library takes wider integers for 8-bit values, so 16-bit values get their own type.
    is_wide = pixels.dtype.kind in "iu" and pixels.itemsize > 2
    if is_wide and pixels.min() >= 0 and pixels.max() <= 65535:
        return pixels.astype(np.uint16)
    return np.ascontiguousarray(pixels)


class _OpenImage(NamedTuple):
    """A file of which only the header has been read. Size and pixels are as they are stored."""

    size: tuple[int, int]
    orientation: Callable[[], Any]
    pixels: Callable[[], np.ndarray]


@contextmanager
def _open(path: Path) -> Iterator[_OpenImage]:
    check_file(path)
    if is_tiff(path):
        with open_stack(path) as stack:
            _check_single(path, stack.count)
            yield _OpenImage(stack.size, lambda: stack.orientation, lambda: stack.picture(0))
        return
    pillow = require("PIL.Image", "vision", "Reading images")
    pillow.init()
    with path.open("rb") as file, warnings.catch_warnings():
        # Pillow warns of large images, which have their own limit, and of flaws in metadata.
        warnings.filterwarnings("ignore", module="PIL")
        image, size, count = None, (0, 0), 1
        with decoding(path, "image"):
            try:
                image = pillow.open(file, formats=[f for f in _FORMATS if f in pillow.OPEN])
                # The further pictures of a camera's JPEG are previews and depth maps.
                size, count = (
                    image.size,
                    1 if image.format == "MPO" else getattr(image, "n_frames", 1),
                )
            except pillow.DecompressionBombError:
                size = (MAX_PIXELS, 2)
            except pillow.UnidentifiedImageError:
                pass
        check_pixels(path, *size)
        if image is None:
            raise ValueError(f"{path}: not an image in a known format, such as JPEG")
        _check_single(path, count)
        yield _OpenImage(size, lambda: _orientation(image), lambda: _pixels(image, path))


def _check_single(path: Path, count: int) -> None:
    if count > 1:
        raise ValueError(f"{path}: {count:,} pictures in one file; loop over them with read_video")


def _orientation(image: Any) -> Any:
    try:
        return image.getexif().get(ORIENTATION)
    except Exception:  # Viewers show a photo whose metadata is damaged, as it is stored.
        return None


def _pixels(image: Any, path: Path) -> np.ndarray:
    with decoding(path, "image"):
        image.load()
        if image.mode == "F":
            return np.array(image)
        return np.array(image).astype(np.uint16) if image.mode[0] == "I" else _eight_bits(image)


def _eight_bits(image: Any) -> np.ndarray:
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


def write_image(path: PathLike, image: Shaped[ArrayLike, "height width *channels"]) -> None:
    """Write a grey or RGB image with 8 bits a channel, in the format that the suffix names."""
    pillow = require("PIL.Image", "vision", "Writing images")
    path = Path(path)
    if path.suffix.lower() not in IMAGE_SUFFIXES:
        raise ValueError(f"{path}: an image's name must end in one of {', '.join(IMAGE_SUFFIXES)}")
    options = {"quality": 95} if path.suffix.lower() in (".jpg", ".jpeg") else {}
    with replacing(path) as temporary:
        pillow.fromarray(to_bytes(image)).save(temporary, **options)
