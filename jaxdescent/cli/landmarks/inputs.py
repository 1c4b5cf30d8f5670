"""What the landmark commands read, and how they speak to the user."""

import argparse
import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdescent import io, landmarks
from jaxdescent.io.files import check_file
from jaxdescent.io.models import load


def load_model(path: Path) -> landmarks.Model:
    model = load(path)
    if not isinstance(model, landmarks.Model):
        raise ValueError(f"{path} holds a {type(model).__name__}, not a landmark model")
    if not model.finished:
        raise ValueError(f"{path} is a checkpoint; run its train command again to finish it")
    return model


def read_data(paths: Sequence[Path], options: argparse.Namespace) -> io.Annotations:
    """Annotations whose images all exist, so that no long run ends at a missing one."""
    data = io.read_annotations(
        paths,
        images=options.images,
        group=options.group,
        encoding=options.encoding,
        exif=not options.no_exif,
        placeholders=() if options.no_placeholders else (0, -1),
    )
    photos = dict.fromkeys(data.images.paths)
    if missing := [photo for photo in photos if not photo.is_file()]:
        raise FileNotFoundError(
            f"{missing[0]}: no such image ({len(missing):,} of {len(photos):,} are missing); "
            "if they are in another folder, name it with --images"
        )
    return data


def read_mesh(path: Path) -> np.ndarray:
    """The `v` lines of a Wavefront file, or the rows of a table of x, y and z."""
    check_file(path)
    lines = path.read_text("utf-8-sig", "replace").splitlines()
    rows = [re.split(r"[\s,;]+", line.strip()) for line in lines if line.strip()]
    if path.suffix.lower() == ".obj":
        rows = [row[1:4] for row in rows if row[0] == "v"]
    elif rows and rows[0][0].strip('"').isalpha():
        del rows[0]
    try:
        return np.array(rows, float).reshape(len(rows), 3)
    except ValueError:
        raise ValueError(f"{path}: expected the x, y and z of a vertex on each line") from None


def given_boxes(data: io.Annotations) -> np.ndarray:
    """The boxes of the files, with NaN where they have none."""
    if not data.has_box.any():
        raise ValueError("the annotations have no boxes; use --boxes bounds or --boxes detector")
    return np.where(data.has_box[:, None], data.boxes, np.nan)


def detector_for(options: argparse.Namespace) -> Callable[[Any], Any] | None:
    """None stands for the default detector, which a model may have been trained on."""
    if options.min_size is None:
        return None
    return functools.partial(landmarks.detect_faces, min_size=options.min_size)


def checked_box(box: Sequence[float] | None) -> np.ndarray | None:
    if box is not None and not (np.isfinite(box).all() and box[0] < box[2] and box[1] < box[3]):
        raise ValueError("--box takes two corners, with X0 < X1 and Y0 < Y1")
    return None if box is None else np.array(box)
