"""Writing annotations: our own CSV, DeepLabCut's, and TPS."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxdescent.io.deeplabcut import deeplabcut_text, project_folder, scorer_of
from jaxdescent.io.files import PathLike, replacing
from jaxdescent.io.numerals import as_coordinates, as_floats, coordinate_cells, number_cells
from jaxdescent.io.samples import check_counts
from jaxdescent.io.tables import csv_line
from jaxdescent.io.tps import tps_text

_SUFFIXES = {"csv": ".csv", "deeplabcut": ".csv", "tps": ".tps"}


def write_annotations(
    path: PathLike,
    images: Sequence[PathLike],
    shapes: Float[ArrayLike, "samples points 2"],
    boxes: Float[ArrayLike, "samples 4"] | None = None,
    *,
    confidence: Float[ArrayLike, " samples"] | None = None,
    format: Literal["csv", "deeplabcut", "tps"] | None = None,
    names: Sequence[str] | None = None,
    scales: Float[ArrayLike, "*samples"] | None = None,
    exif: bool = True,
) -> None:
    """Write landmarks in a file that `read_annotations` reads back.

    Each format takes what it has a place for, and leaves the rest.

    Args:
        path: the file, which is replaced if it exists.
        images: the path of each shape's image. It is written relative to the file (or to the
            DeepLabCut project that holds it), unless it is absolute and far away. In CSV it gets
            `./` in front if a spreadsheet might take it for a formula, a number or a date.
        shapes: 0-based (x, y), with NaN or a mask for an unlabelled point.
        boxes: (x0, y0, x1, y1) for each shape, for CSV.
        confidence: a number for each shape, for CSV and as DeepLabCut's likelihood.
        format: by default "tps" for a `.tps` file, "deeplabcut" for one named
            `CollectedData_<scorer>.csv`, and otherwise "csv", with a row for each shape.
        names: the name of each point, for DeepLabCut.
        scales: the length of a pixel, for all shapes or for each, for TPS.
        exif: whether points refer to the upright image. TPS needs each image's height, so for that
            format the images must exist.
    """
    path = Path(path)
    chosen = annotation_format(path, format)
    if chosen == "csv":
        text = annotation_text(path.parent, images, shapes, boxes, confidence)
    else:
        files, shapes = _samples(images, shapes)
        if chosen == "tps":
            relative = [_relative(file, path.parent) for file in files]
            text = tps_text(files, relative, shapes, _scales(scales, len(files)), exif)
        else:
            relative = [_as_text(_relative(file, project_folder(path))) for file in files]
            confidence = _shaped("confidence", confidence, (len(files),))
            text = deeplabcut_text(path, relative, shapes, confidence, _names(names, shapes))
    # Excel needs the byte-order mark to read UTF-8; other programs are better off without it.
    encoding = "utf-8" if text.isascii() or chosen == "tps" else "utf-8-sig"
    with replacing(path) as temporary:
        temporary.write_text(text, encoding, "surrogateescape")


def annotation_format(path: Path, format: str | None = None) -> str:
    """The format that `write_annotations` would give `path`. Raises if there is none."""
    suffix = path.suffix.lower()
    if format is None:
        format = "tps" if suffix == ".tps" else "deeplabcut" if scorer_of(path) else "csv"
        if suffix != _SUFFIXES[format]:
            raise ValueError(
                f"{path}: write_annotations writes .csv and .tps files; write_points writes .pts"
            )
    if format not in _SUFFIXES:
        raise ValueError(f"format must be one of {', '.join(_SUFFIXES)}, not {format!r}")
    if suffix != _SUFFIXES[format]:
        raise ValueError(f"{path}: the name of a {format} file must end in {_SUFFIXES[format]}")
    return format


def annotation_text(
    folder: Path,
    images: Sequence[PathLike],
    shapes: Float[ArrayLike, "samples points 2"],
    boxes: Float[ArrayLike, "samples 4"] | None,
    confidence: Float[ArrayLike, " samples"] | None,
) -> str:
    """Our own CSV, for a file in `folder`."""
    files, shapes = _samples(images, shapes)
    header, columns = ["image"], [[csv_line([_as_text(_relative(f, folder))]) for f in files]]
    if (confidence := _shaped("confidence", confidence, (len(files),))) is not None:
        header.append("confidence")
        columns.append([number_cells([value]) for value in confidence])
    if (boxes := _shaped("boxes", boxes, (len(files), 4))) is not None:
        boxes = as_coordinates("boxes", boxes)
        if (inverted := np.flatnonzero((boxes[:, :2] > boxes[:, 2:]).any(axis=1))).size:
            raise ValueError(f"boxes[{inverted[0]}] must be corners, with x0 <= x1 and y0 <= y1")
        header += ["box_x0", "box_y0", "box_x1", "box_y1"]
        columns.append([number_cells(box) for box in boxes])
    header += point_columns(shapes.shape[1])
    columns.append([",".join(map(",".join, coordinate_cells(shape, 4))) for shape in shapes])
    return "\n".join([*map(",".join, [header, *zip(*columns, strict=True)]), ""])


def point_columns(count: int) -> list[str]:
    return [f"{axis}{index}" for index in range(count) for axis in "xy"]


def _samples(images: Any, shapes: Any) -> tuple[list[Path], np.ndarray]:
    images = getattr(images, "paths", images)
    if isinstance(images, str | os.PathLike) or not all(
        isinstance(image, str | os.PathLike) for image in images
    ):
        raise TypeError("images must be a list of paths, one for each shape")
    shapes = as_floats("shapes", shapes)
    if shapes.ndim != 3 or shapes.shape[::2] != (len(images), 2) or not shapes.shape[1]:
        raise ValueError(
            f"shapes must have shape ({len(images)}, points, 2) to match images, not {shapes.shape}"
        )
    check_counts(len(shapes), shapes.shape[1], "shapes")
    return [Path(image) for image in images], as_coordinates("shapes", shapes)


def _shaped(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if values is not None and (values := as_floats(name, values)).shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {values.shape}")
    return values


def _scales(scales: Any, count: int) -> np.ndarray:
    scales = as_floats("scales", np.nan if scales is None else scales)
    if scales.shape not in ((), (count,)) or (scales <= 0).any() or np.isinf(scales).any():
        raise ValueError(f"scales must be one positive number, or {count}, with NaN for none")
    return np.broadcast_to(scales, count)


def _names(names: Sequence[str] | None, shapes: np.ndarray) -> list[str] | None:
    if names is None:
        return None
    cleaned = [" ".join(str(name).split()) for name in names]
    if isinstance(names, str) or not len(cleaned) == len(set(cleaned) - {""}) == shapes.shape[1]:
        raise ValueError(f"names must be {shapes.shape[1]} different names, one for each point")
    return cleaned


def _relative(image: Path, folder: Path) -> str:
    try:
        name = Path(os.path.relpath(image.parent.resolve() / image.name, folder.resolve()))
    except ValueError:  # Windows has no relative path to another drive.
        name = image.resolve()
    if image.is_absolute() and name.parts[:2] == ("..", ".."):
        name = image  # Far from the file, so the two are unlikely to move together.
    if re.search(r"[\r\n]", str(name)):
        raise ValueError(f"{str(image)!r}: a name with a line break would not read back; rename it")
    return name.as_posix()


def _as_text(name: str) -> str:
    """`name` in a form that a spreadsheet leaves alone."""
    is_safe = os.path.isabs(name) or re.fullmatch(r"[\w.].*\.[A-Za-z]\w*", name)
    return name if is_safe else f"./{name}"
