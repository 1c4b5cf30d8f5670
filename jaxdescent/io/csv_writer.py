"""Writing landmarks as CSV."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxdescent.io.files import PathLike, replacing


def write_annotations(
    path: PathLike,
    images: Sequence[PathLike],
    shapes: Float[ArrayLike, "samples points 2"],
    boxes: Float[ArrayLike, "samples 4"] | None = None,
    *,
    confidence: Float[ArrayLike, " samples"] | None = None,
) -> None:
    """Write a CSV file, with a row for each shape, that `read_annotations` reads back.

    Args:
        path: the file, which is replaced if it exists.
        images: the path of each shape's image. It is written relative to the CSV file, unless it
            is absolute and far away, and with `./` in front if a spreadsheet might take it for a
            formula, a number or a date.
        shapes: 0-based (x, y). NaN is written as an empty cell.
        boxes: (x0, y0, x1, y1) for each shape.
        confidence: a number for each shape.
    """
    path = Path(path)
    if path.suffix.lower() != ".csv":
        raise ValueError(f"{path}: write_annotations writes .csv files; write_points writes .pts")
    text = annotation_text(path.parent, images, shapes, boxes, confidence)
    # Excel needs the byte-order mark to read UTF-8; other programs are better off without it.
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", "surrogateescape")


def annotation_text(
    folder: Path,
    images: Sequence[PathLike],
    shapes: Float[ArrayLike, "samples points 2"],
    boxes: Float[ArrayLike, "samples 4"] | None,
    confidence: Float[ArrayLike, " samples"] | None,
) -> str:
    """What `write_annotations` writes to a file in `folder`."""
    images, shapes = getattr(images, "paths", images), np.asarray(shapes, dtype=np.float64)
    if shapes.ndim != 3 or shapes.shape[::2] != (len(images), 2):
        raise ValueError(
            f"shapes must have shape ({len(images)}, points, 2) to match images, not {shapes.shape}"
        )
    header, columns = ["image"], []
    for name, values, shape, labels in (
        ("confidence", confidence, (len(images),), ["confidence"]),
        ("boxes", boxes, (len(images), 4), ["box_x0", "box_y0", "box_x1", "box_y1"]),
        ("shapes", shapes, shapes.shape, point_columns(shapes.shape[1])),
    ):
        if values is not None:
            if np.shape(values) != shape:
                raise ValueError(f"{name} must have shape {shape}, not {np.shape(values)}")
            header += labels
            columns.append(np.asarray(values).reshape(len(images), len(labels)))
    rows = zip(images, np.concatenate(columns, axis=1), strict=True)
    lines = [f"{_name_cell(image, folder)},{number_cells(row)}" for image, row in rows]
    return "\n".join([",".join(header), *lines, ""])


def point_columns(count: int) -> list[str]:
    return [f"{axis}{index}" for index in range(count) for axis in "xy"]


def number_cells(values: Iterable[float]) -> str:
    """Four decimals, since three could be mistaken for a group of thousands."""
    return ",".join(f"{value:.4f}" if np.isfinite(value) else "" for value in values)


def _name_cell(image: PathLike, folder: Path) -> str:
    image = Path(image)
    try:
        name = Path(os.path.relpath(image.parent.resolve() / image.name, folder.resolve()))
    except ValueError:  # Windows has no relative path to another drive.
        name = image.resolve()
    if image.is_absolute() and name.parts[:2] == ("..", ".."):
        name = image  # Far from the file, so the two are unlikely to move together.
    text = name.as_posix()
    if not name.is_absolute() and not re.fullmatch(r"[\w.].*\.[A-Za-z]\w*", text):
        text = f"./{text}"
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"|\s]', text) else text
