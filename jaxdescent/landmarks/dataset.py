"""Training photos, checked and reduced to one small crop each."""

import dataclasses
import zlib
from collections.abc import Callable, Iterable, Sized
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxdescent.image.convert import as_picture
from jaxdescent.landmarks import inputs
from jaxdescent.landmarks.crops import crop
from jaxdescent.landmarks.geometry import (
    Frame,
    bounds,
    frame_of_box,
    frame_of_labelled,
    to_complex,
    to_points,
)
from jaxdescent.landmarks.mean_shape import Mean

# Wider than a prediction's crop, since it is centred on the answer and not on the start.
_SIDE = 208

Progress = Callable[[str, int, int], object]


class Labelled(NamedTuple):
    """Checked labels, and photos that are yet to be read."""

    images: Iterable[Any]
    shapes: Complex[np.ndarray, "photos points"]
    boxes: Float[np.ndarray, "photos 4"] | Callable[[Any], Any]
    prefix: str  # for error messages


@dataclasses.dataclass(frozen=True)
class Views:
    """Crops, some mirrored, with the true shape and the box in each one's coordinates."""

    crops: Float[np.ndarray, "photos side side"]
    photo: Int[np.ndarray, " views"]
    mirrored: Bool[np.ndarray, " views"]
    truth: Complex[np.ndarray, "views points"]
    box: Frame  # NaN where there is none

    def __len__(self) -> int:
        return len(self.photo)

    def pixels(self, rows: np.ndarray) -> Float[np.ndarray, "rows side side"]:
        crops = self.crops[self.photo[rows]]
        crops[self.mirrored[rows]] = crops[self.mirrored[rows], :, ::-1]
        return crops

    def take(self, rows: np.ndarray) -> "Views":
        box = Frame(self.box.turn[rows], self.box.centre[rows])
        return Views(self.crops, self.photo[rows], self.mirrored[rows], self.truth[rows], box)

    def with_mirror_images(self, order: np.ndarray) -> "Views":
        return Views(
            self.crops,
            np.tile(self.photo, 2),
            np.r_[self.mirrored, ~self.mirrored],
            np.r_[self.truth, -self.truth[:, order].conj()],
            Frame(
                np.r_[self.box.turn, self.box.turn], np.r_[self.box.centre, -self.box.centre.conj()]
            ),
        )


def check_labels(images: Any, shapes: Any, boxes: Any, prefix: str = "") -> Labelled:
    """Find every mistake that can be found without reading a photo."""
    if not isinstance(shapes, Iterable) or not (shapes := [np.asarray(s, float) for s in shapes]):
        raise ValueError(f"{prefix}shapes must hold an array of (x, y) points for each photo")
    counts = [len(shape) if shape.ndim else 0 for shape in shapes]
    usual = int(np.bincount(counts).argmax())
    for index, shape in enumerate(shapes):
        name = f"{prefix}shapes[{index}]"
        if shape.ndim != 2 or shape.shape[1] != 2:
            raise ValueError(f"{name} must have shape (points, 2), not {shape.shape}")
        if len(shape) != usual:
            raise ValueError(
                f"{name} has {len(shape)} points, but others have {usual}; "
                "give NaN for a point that is not labelled"
            )
        if np.isinf(shape).any():
            raise ValueError(f"{name} is infinite; give NaN for a point that is not labelled")
        if len(np.unique(shape[~np.isnan(shape).any(axis=1)], axis=0)) < 2:
            raise ValueError(f"{name} needs two distinct labelled points, to fix its size and roll")
    if isinstance(images, str | bytes) or not isinstance(images, Iterable):
        raise TypeError(f"{prefix}images must be an iterable of pictures, not {images!r:.60}")
    if isinstance(images, Sized) and len(images) != len(shapes):
        raise ValueError(f"{prefix}images has {len(images)} photos, for {len(shapes)} shapes")
    points = np.stack(shapes)
    points[np.isnan(points).any(axis=2)] = np.nan
    if boxes is None:
        boxes = bounds(points)
        if (flat := (boxes[:, 2:] <= boxes[:, :2]).any(axis=1)).any():
            raise ValueError(
                f"the bounds of {prefix}shapes[{flat.argmax()}] have no area; give boxes"
            )
    elif not callable(boxes):
        boxes = np.asarray(inputs.as_boxes(boxes, f"{prefix}boxes"), float)
        if boxes.shape != (len(shapes), 4):
            raise ValueError(f"{prefix}boxes must have shape ({len(shapes)}, 4), not {boxes.shape}")
        around = bounds(points)
        astray = ((boxes[:, :2] > around[:, 2:]) | (boxes[:, 2:] < around[:, :2])).any(axis=1)
        if (astray := astray | np.isinf(boxes).any(axis=1)).any():
            raise ValueError(
                f"{prefix}boxes[{astray.argmax()}] is not around its shape; boxes are "
                "(x0, y0, x1, y1) and points are (x, y), in pixels"
            )
    return Labelled(images, to_complex(points), boxes, prefix)


def read_views(labelled: Labelled, mean: Mean, progress: Progress) -> tuple[Views, int]:
    """Read each photo once, and keep only its crop. Also gives a checksum of what was read."""
    images, shapes, given, prefix = labelled
    frames = frame_of_labelled(mean, shapes)
    frames = Frame(np.abs(frames.turn), frames.centre)
    crops = np.empty((len(shapes), _SIDE, _SIDE), np.float16)
    boxes = np.empty((len(shapes), 4))
    count, checksum = 0, zlib.crc32(shapes.tobytes())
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
        pixels = np.asarray(crop(picture, frames.centre[index, 0], frames.turn[index, 0], _SIDE))
        if not np.abs(pixels).max() <= np.finfo(np.float16).max:
            raise ValueError(f"{name} has NaN or huge pixels; floats should lie in [0, 1]")
        crops[index] = pixels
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
    box = frame_of_box(boxes)
    box = Frame(box.turn / frames.turn, frames.localise(box.centre))
    truth = frames.localise(shapes)
    return Views(crops, np.arange(count), np.zeros(count, bool), truth, box), checksum


def _match(boxes: Float[np.ndarray, "found 4"], points: np.ndarray) -> Float[np.ndarray, " 4"]:
    """The detected box that belongs to these points, or NaN."""
    around = bounds(points)
    extent = (around[2:] - around[:2]).max()
    frames = frame_of_box(boxes)
    size = frames.turn[:, 0]
    offset = np.abs(frames.centre[:, 0] - to_complex(around[:2] + around[2:]) / 2) / size
    ratio = np.abs(np.log(size / extent))
    misfit = np.where((offset < 0.35) & (ratio < np.log(4)), offset + ratio / 2, np.inf)
    return boxes[misfit.argmin()] if np.isfinite(misfit).any() else np.full(4, np.nan)
