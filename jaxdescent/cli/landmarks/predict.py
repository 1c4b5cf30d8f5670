"""`jaxdescent landmarks predict`."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxdescent import io, landmarks
from jaxdescent.cli.cores import in_threads
from jaxdescent.cli.landmarks.inputs import checked_box, detector_for, load_model
from jaxdescent.cli.landmarks.outputs import PhotoOutputs, check_distinct, select
from jaxdescent.cli.messages import counted, progress_bar, say
from jaxdescent.io.annotations import read_boxes
from jaxdescent.io.image_finder import fold
from jaxdescent.io.images import IMAGE_SUFFIXES
from jaxdescent.io.samples import natural_order

_SAME_OBJECT = 0.15  # Shapes nearer than this share of their size started from boxes on one face.


def run(options: argparse.Namespace) -> None:
    model, photos = load_model(options.model), _photos(options.photos)
    boxes = _given_boxes(options, photos)
    inputs = [options.model, *([options.boxes] if options.boxes else [])]
    outputs = PhotoOutputs(options, photos, inputs)

    noun = "object" if model.box_kind == "photo" else "face"

    def find(item: tuple[Path, np.ndarray]) -> landmarks.Prediction | ValueError:
        photo, image = item
        try:
            if boxes:
                return model.predict(image, boxes[photo])
            found = model.predict(image, detector=detector_for(options))
        except ValueError as error:  # for pixels that could be read, but cannot be used
            return error
        return _distinct(found, options.threshold)

    total, empty, unreadable = 0, [], []
    for (photo, image), found in in_threads(find, _readable(photos, unreadable)):
        if isinstance(found, ValueError):
            unreadable.append(f"{photo}: {found}")
            continue
        outputs.add(photo, image, found)
        total += len(found.box)
        empty += [] if len(found.box) else [photo]

    if total:
        outputs.finish(print_points=True, names=model.point_names)
        for photo in empty:
            say(f"{photo}: no {noun} found")
        say(
            f"Found {counted(total, 'shape')} in {counted(len(photos) - len(unreadable), 'photo')}."
        )
    if unreadable:
        for message in unreadable[:-1]:
            say(message)
        raise ValueError(unreadable[-1])
    if not total:
        where = photos[0] if len(photos) == 1 else counted(len(photos), "photo")
        raise ValueError(
            f"no {noun} found in {where}; try --box, --min-size or a lower --threshold"
        )


def _photos(paths: Sequence[Path]) -> list[Path]:
    photos = []
    for path in paths:
        if not path.is_dir():
            if not path.exists():
                raise FileNotFoundError(f"{path}: no such file or folder")
            photos.append(path)
            continue
        names = [
            name
            for name in natural_order(entry.name for entry in path.iterdir())
            if name.lower().endswith(IMAGE_SUFFIXES)
            and not (name.startswith(".") or name.endswith(".overlay.jpg"))
        ]
        if not names:
            raise ValueError(f"{path}: no images in this folder")
        photos += [path / name for name in names]
    return list(dict.fromkeys(photos))


def _readable(photos: Sequence[Path], problems: list[str]) -> Iterator[tuple[Path, np.ndarray]]:
    """The photos that can be read. One bad photo must not cost the others."""
    for photo in progress_bar(photos, "photos"):
        try:
            yield photo, io.read_image(photo)
        except (OSError, ValueError) as error:
            problems.append(str(error))


def _given_boxes(options: argparse.Namespace, photos: Sequence[Path]) -> dict[Path, np.ndarray]:
    if (box := checked_box(options.box)) is not None:
        return dict.fromkeys(photos, box[None])
    if options.boxes is None:
        return {}
    check_distinct(photos, f"their rows of {options.boxes}; run them apart")
    rows, boxes = read_boxes(options.boxes), {}
    for photo in photos:
        if not (own := [box for box, _ in rows.get(fold(photo.stem), []) if box]):
            raise ValueError(f"{options.boxes}: no box for {photo.name}")
        boxes[photo] = np.array(own)
    return boxes


def _distinct(found: landmarks.Prediction, threshold: float) -> landmarks.Prediction:
    """The confident ones among `found`, which has the surest first, and each face only once."""
    points, confidence = np.asarray(found.points), np.asarray(found.confidence)
    kept: list[int] = []
    for index in np.flatnonzero(confidence >= threshold).tolist():
        distances = np.linalg.norm(points[kept] - points[index], axis=2).mean(axis=1)
        if (distances > _SAME_OBJECT * np.ptp(points[index], axis=0).max()).all():
            kept.append(index)
    return select(found, kept)
