"""Training photos, each reduced to small crops."""

import dataclasses
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxdescent.image.convert import as_picture
from jaxdescent.landmarks import inputs
from jaxdescent.landmarks.crops import OBJECT_PIXELS, crop, with_unit_contrast
from jaxdescent.landmarks.geometry import (
    Frame,
    bounds,
    frame_of_box,
    mirrored,
    to_complex,
    to_points,
)
from jaxdescent.landmarks.labels import Labelled

# Wider than a prediction's crop, since it is centred on the answer and not on the start.
SIDE = 208
_CROP_BYTES, _BACKGROUNDS = 400e6, 384

Progress = Callable[[str, int, int], object]
Crops = Float[np.ndarray, "crops side side"]


@dataclasses.dataclass(frozen=True)
class Samples:
    """Crops, some mirrored, with the true shape and the box in each one's coordinates."""

    crops: dict[int, Crops]  # by zoom
    photo: Int[np.ndarray, " samples"]
    mirrored: Bool[np.ndarray, " samples"]
    truth: Complex[np.ndarray, "samples points"]
    complete: Complex[np.ndarray, "samples points"]  # with the likely place of each NaN
    box: Float[np.ndarray, "samples 4"]  # NaN where there is none

    def __len__(self) -> int:
        return len(self.photo)

    def pixels(self, rows: np.ndarray, zoom: int = 1) -> Crops:
        crops = self.crops[zoom][self.photo[rows]]
        crops[self.mirrored[rows]] = crops[self.mirrored[rows], :, ::-1]
        return crops

    def take(self, rows: np.ndarray) -> "Samples":
        parts = self.photo, self.mirrored, self.truth, self.complete, self.box
        return Samples(self.crops, *(part[rows] for part in parts))

    def with_mirror_images(self, order: np.ndarray | None) -> "Samples":
        if order is None:
            return self
        return Samples(
            self.crops,
            np.tile(self.photo, 2),
            np.r_[self.mirrored, ~self.mirrored],
            np.r_[self.truth, mirrored(self.truth, order)],
            np.r_[self.complete, mirrored(self.complete, order)],
            np.r_[self.box, self.box[:, [2, 1, 0, 3]] * [[-1, 1, -1, 1]]],
        )


class Photos(NamedTuple):
    samples: Samples
    backgrounds: Crops  # from beside the objects
    checksum: int


def useful_zooms(sizes: Float[np.ndarray, " photos"]) -> list[int]:
    """The working scales that the photos have detail for, and that memory allows."""
    detail = np.median(sizes) / OBJECT_PIXELS
    affordable = np.sqrt(_CROP_BYTES / (2 * SIDE**2 * len(sizes)))
    return [zoom for zoom in (1, 2, 4) if zoom == 1 or zoom <= min(1.3 * detail, affordable)]


def read_photos(
    labelled: Labelled,
    complete: Complex[np.ndarray, "photos points"],
    frames: Frame,
    zooms: Sequence[int],
    unit_contrast: bool,
    progress: Progress,
) -> Photos:
    """Read each photo once, and keep only its crops, which are upright at `frames`."""
    images, shapes, given, prefix = labelled
    crops = {zoom: np.empty((len(shapes), *[zoom * SIDE] * 2), np.float16) for zoom in zooms}
    boxes, backgrounds = np.empty((len(shapes), 4)), []
    quotas = np.diff(np.arange(len(shapes) + 1) * min(_BACKGROUNDS, 8 * len(shapes)) // len(shapes))
    count, checksum, random = 0, zlib.crc32(shapes.tobytes()), np.random.default_rng(0)

    def cut(picture: np.ndarray, centre: complex, size: float, zoom: int = 1) -> np.ndarray:
        pixels = crop(picture, centre, size / zoom, zoom * SIDE)
        if np.isnan(pixels).all() or np.isinf(pixels).any():
            raise ValueError(f"{name} has NaN all over its object, or infinite pixels")
        pixels = np.nan_to_num(_with_unit_contrast(pixels) if unit_contrast else pixels)
        if np.abs(pixels).max() > np.finfo(np.float16).max:
            raise ValueError(f"{name} has huge pixels; floats should lie in [0, 1]")
        return pixels.astype(np.float16)

    for index, image in enumerate(images):
        name = f"{prefix}images[{index}]"
        if index == len(shapes):
            raise ValueError(f"{prefix}images has more photos than the {len(shapes)} shapes")
        picture, points = np.asarray(as_picture(image, name)), to_points(shapes[index])
        if not ((points > -1) & (points < picture.shape[1::-1])).all(axis=1).any():
            raise ValueError(
                f"{prefix}shapes[{index}] lies outside {name}, which is {picture.shape[1]} wide "
                f"and {picture.shape[0]} high; points are (x, y)"
            )
        centre, size = frames.centre[index, 0], frames.turn[index, 0]
        for zoom in zooms:
            crops[zoom][index] = cut(picture, centre, size, zoom)
        if not (picture.dtype.kind == "f" and np.isnan(picture).any()):
            places = _beside(points, size, picture.shape, quotas[index], random)
            backgrounds += [cut(picture, place, size) for place in places]
        boxes[index] = (
            _match(inputs.detect(given, image), points) if callable(given) else given[index]
        )
        checksum = zlib.crc32(picture[::16, ::16].tobytes() + boxes[index].tobytes(), checksum)
        count = index + 1
        progress(f"reading {prefix}photos", count, len(shapes))
    if count < len(shapes):
        raise ValueError(f"{prefix}images has {count} photos, for {len(shapes)} shapes")
    if np.isnan(boxes).any(axis=1).all():
        cause = "the detector found none of the shapes" if callable(given) else "all are NaN"
        raise ValueError(f"there are no {prefix}boxes to start from: {cause}")
    corners = to_points(frames.localise(to_complex(boxes.reshape(-1, 2, 2)))).reshape(-1, 4)
    labels = frames.localise(shapes), frames.localise(complete), corners
    samples = Samples(crops, np.arange(count), np.zeros(count, bool), *labels)
    return Photos(samples, np.array(backgrounds, np.float16).reshape(-1, SIDE, SIDE), checksum)


_with_unit_contrast = jax.jit(with_unit_contrast)


def _beside(
    points: np.ndarray, size: float, extent: tuple, count: int, random: np.random.Generator
) -> Complex[np.ndarray, " places"]:
    """Up to `count` places in the photo that are too far from the object to reach it."""
    places = to_complex(random.random((8 * count, 2)) * [extent[1::-1]])
    return places[np.abs(places - np.nanmean(to_complex(points))) > 0.7 * size][:count]


def _match(boxes: Float[np.ndarray, "found 4"], points: np.ndarray) -> Float[np.ndarray, " 4"]:
    """The detected box that belongs to these points, or NaN."""
    around = bounds(points)
    if len(boxes) == 1 and (boxes[0, :2] < 0).all() and (boxes[0, 2:] > around[2:] - 1).all():
        return boxes[0]  # the whole photo, however small the object is in it
    extent = (around[2:] - around[:2]).max()
    frames = frame_of_box(boxes)
    size = frames.turn[:, 0]
    offset = np.abs(frames.centre[:, 0] - to_complex(around[:2] + around[2:]) / 2) / size
    ratio = np.abs(np.log(size / extent))
    misfit = np.where((offset < 0.35) & (ratio < np.log(4)), offset + ratio / 2, np.inf)
    return boxes[misfit.argmin()] if np.isfinite(misfit).any() else np.full(4, np.nan)
