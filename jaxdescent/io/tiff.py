"""TIFF files, at their own depth: single pictures, and stacks read and written a page at a time."""

import itertools
import math
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxdescent.io.files import decoding, replacing
from jaxdescent.io.pixels import ORIENTATION, check_pixels, over_white
from jaxdescent.runtime.extras import require

TIFF_SUFFIXES = (".tif", ".tiff")

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_CLASSIC_BYTES = 2**32 - 2**25  # Past this a file must be a BigTIFF, which fewer programs open.
_PAGE_BYTES = 512  # more than the tags of a page take
_MAX_CHANNELS = 5  # CMYK with alpha
_PILLOW_MODES = {"SEPARATED": "CMYK", "YCBCR": "YCbCr", "CIELAB": "LAB"}


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


class Stack:
    """The pictures of an open TIFF file, without its thumbnails and masks."""

    def __init__(self, path: Path, file: Any) -> None:
        self._path, self._file = path, file
        pages = file.pages
        count = len(pages)
        # tifffile stops without an error at a page that the file no longer holds.
        file.filehandle.seek(pages.next_page_offset)
        if struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))[0]:
            raise ValueError(f"it is cut short after page {count}")
        self._indices = [i for i, page in enumerate(pages) if not page.is_reduced | page.is_mask]
        self._indices = self._indices or [0]
        self._first = pages[self._indices[0]]
        self._metadata = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
        self.size: tuple[int, int] = (int(self._first.imagewidth), int(self._first.imagelength))
        self.orientation = self._first.tags.valueof(ORIENTATION)
        self.count = len(self._indices)
        if count == 1 and self._first.is_contiguous:
            # Past 4 GB, ImageJ describes only the first page, and puts the others right behind it.
            declared = math.prod(self._metadata.get("shape", ())) // max(self._first.size, 1)
            self.count = max(1, int(self._metadata.get("images", declared)))

    @property
    def fps(self) -> float | None:
        interval, fps = self._metadata.get("finterval"), self._metadata.get("fps")
        seconds = {"ms": 1e-3, "min": 60, "h": 3600}.get(str(self._metadata.get("tunit")), 1)
        if isinstance(interval, int | float) and interval > 0:
            fps = 1 / (interval * seconds)
        return float(fps) if isinstance(fps, int | float) and 0 < fps < math.inf else None

    def axes(self) -> dict[str, int]:
        """The lengths above 1 that ImageJ or OME gives to time, depth and channels."""
        sizes = {name: self._metadata.get(name, 1) for name in ("frames", "slices", "channels")}
        if self._file.is_ome:
            for name, letter in zip(sizes, "TZC", strict=True):
                found = re.search(rf'Size{letter}="(\d{{1,9}})"', self._first.description)
                sizes[name] = int(found[1]) if found else 1
            sizes["channels"] //= self._first.samplesperpixel
        return {name: size for name, size in sizes.items() if isinstance(size, int) and size > 1}

    def picture(self, index: int) -> Shaped[np.ndarray, "height width *rgb"]:
        """A page as it is stored, as grey or RGB."""
        kind = "image" if self.count == 1 else f"page {index}"
        is_behind = self.count > len(self._indices)
        with decoding(self._path, kind):
            page = self._first if is_behind else self._file.pages[self._indices[index]]
            sizes = [int(page.imagewidth), int(page.imagelength), int(page.samplesperpixel)]
            depth, tile = int(page.imagedepth), (int(page.tilewidth), int(page.tilelength))
        check_pixels(self._path, *sizes[:2])
        check_pixels(self._path, *tile)
        if sizes[2] > _MAX_CHANNELS or depth != 1:
            raise self._not_a_picture(f"{sizes[2] * depth} channels or slices in a page")
        with decoding(self._path, kind):
            if is_behind:
                self._file.filehandle.seek(page.dataoffsets[0] + index * page.nbytes)
                dtype = self._file.byteorder + page.dtype.char
                values = self._file.filehandle.read_array(dtype, page.size)
            else:
                ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
                if max(ends) > self._file.filehandle.size:
                    raise ValueError("it is cut short")
                if math.prod(page.chunked) > len(page.dataoffsets) and not page.is_contiguous:
                    raise ValueError("it has fewer strips than its size needs")
                values = page.asarray(maxworkers=1)
            # tifffile's axes are separate channels, depth, height, width, interleaved channels.
            values = np.moveaxis(values.reshape(page.shaped), 0, -1).reshape(sizes[1], sizes[0], -1)
            pixels = _colours(page, values)
        if pixels.dtype.kind not in "uif" or pixels.shape[2] not in (1, 3):
            raise self._not_a_picture(f"{pixels.shape[2]} channels of {pixels.dtype}")
        return pixels[..., 0] if pixels.shape[2] == 1 else pixels

    def _not_a_picture(self, what: str) -> ValueError:
        return ValueError(
            f"{self._path}: {what}, which is neither grey nor RGB; read it with tifffile.imread "
            "and choose what you need"
        )


@contextmanager
def open_stack(path: Path) -> Iterator[Stack]:
    tifffile = require("tifffile", "vision", "Reading TIFF")
    with path.open("rb") as handle:
        with decoding(path, "image"):
            stack = Stack(path, tifffile.TiffFile(handle))
        yield stack


def _colours(page: Any, values: np.ndarray) -> Shaped[np.ndarray, "height width channels"]:
    """What the stored numbers mean, in their own type wherever they are grey or RGB already."""
    meaning = getattr(page.photometric, "name", "")
    if meaning == "PALETTE":
        table = page.colormap.T
        # The standard asks for 16 bits in a palette, but some programs write 8.
        return (table >> 8 if table.max() > 255 else table).astype(np.uint8)[values[..., 0] * 1]
    if values.dtype.kind in "bu" and page.bitspersample in range(1, 8):
        values = np.rint(values * (255 / (2**page.bitspersample - 1))).astype(np.uint8)
    extra = [int(sample) for sample in page.extrasamples]
    alpha = None
    if extra[:1] in ([1], [2]) or (extra and meaning == "RGB"):
        alpha = values[..., -len(extra), None] if extra[0] else None
        values = values[..., : -len(extra)]
    if meaning == "MINISWHITE" and values.dtype.kind == "u":
        values = values.dtype.type(2 ** max(page.bitspersample, 8) - 1) - values
    elif meaning in _PILLOW_MODES and not (meaning == "YCBCR" and page.compression in (6, 7)):
        pillow = require("PIL.Image", "vision", "Reading TIFF")
        values = (values >> 8 * (values.itemsize - 1)).astype(np.uint8)
        image = pillow.frombytes(_PILLOW_MODES[meaning], values.shape[1::-1], values.tobytes())
        values = np.array(image.convert("RGB"))
    return values if alpha is None else over_white(values, alpha, premultiplied=extra[0] == 1)


def write_stack(path: Path, frames: Iterator[np.ndarray], fps: float) -> None:
    """Write (H, W) or (H, W, 3) frames of one shape and type, without compression."""
    with replacing(path) as temporary:
        if (overflow := _write(temporary, frames, fps, _CLASSIC_BYTES)) is not None:
            with replacing(temporary) as larger, open_stack(temporary) as stack:
                written = map(stack.picture, range(stack.count))
                _write(larger, itertools.chain(written, [overflow], frames), fps, None)


def _write(
    path: Path, frames: Iterator[np.ndarray], fps: float, limit: int | None
) -> np.ndarray | None:
    """Returns the first frame that did not fit in `limit` bytes. Without one, writes a BigTIFF."""
    tifffile = require("tifffile", "vision", "Writing TIFF")
    with tifffile.TiffWriter(path, bigtiff=limit is None, ome=False) as writer:
        for count, frame in enumerate(frames, 1):
            if limit is not None and count > 1 and count * (frame.nbytes + _PAGE_BYTES) > limit:
                return frame
            photometric = "rgb" if frame.ndim == 3 else "minisblack"
            writer.write(frame, photometric=photometric, contiguous=True, metadata={"fps": fps})
    return None
