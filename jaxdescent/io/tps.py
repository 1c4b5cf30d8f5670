"""The TPS format of tpsDig and geomorph: a record for each specimen, with y counted upwards."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxdescent.io.image_finder import ImageFinder
from jaxdescent.io.images import image_size
from jaxdescent.io.numerals import coordinate_cells, is_value, parse_number
from jaxdescent.io.pts import parse_pairs, split_pair
from jaxdescent.io.samples import Sample, check_counts, mask_placeholders

_KEYWORD = re.compile(r"([A-Za-z][A-Za-z0-9]{0,15})[ \t;,\"]*+=(.*)")
_PADDING = ' \t\xa0;,"'
# Keywords that are followed by lines of numbers which are no landmarks.
_OTHER_LISTS = ("OUTLINES", "RADII", "RADIIXY", "CHAIN", "VARIABLES")


@dataclass
class _PointList:
    """The lines under an `LM=` or `POINTS=`."""

    where: str
    heading: str
    count: int
    lines: list[tuple[str, str]] = field(default_factory=list)


@dataclass
class _Record:
    landmarks: _PointList
    curves: list[_PointList] = field(default_factory=list)
    fields: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The place and the value of IMAGE, ID and SCALE."""


def is_tps(text: str) -> bool:
    return re.search(r"^[ \t\"]*+LM3?[ \t]*+=", text[:4096], re.I | re.M) is not None


def read_tps(
    text: str,
    path: Path,
    finder: ImageFinder,
    group: str | None,
    placeholders: Sequence[float],
    exif: bool,
) -> list[Sample]:
    """A sample for each specimen with points. Its image's header gives the height to count from."""
    if group is not None and group.lower() not in ("landmarks", "curves"):
        raise ValueError(f"{path}: no group named {group!r}; a TPS file has landmarks and curves")
    with_curves = group is not None and group.lower() == "curves"
    records = list(_records(text, path))
    if not records:
        raise ValueError(f"{path}: no specimens; in a TPS file, each starts with a line like LM=12")
    samples = []
    for record in records:
        where = record.landmarks.where
        lists = [record.landmarks, *(record.curves if with_curves else [])]
        for each in lists:
            if len(each.lines) != each.count:
                raise ValueError(
                    f"{each.where}: {each.heading}, but {len(each.lines)} points follow"
                )
        if lines := [line for each in lists for line in each.lines]:
            check_counts(len(samples) + 1, len(lines), where)
            points, cells = parse_pairs(lines, where)
            image = _image(record, finder)
            size = _size(image, exif, f"{where}: ", "; set the option images to the photos' folder")
            points = _flipped(_masked(points, cells, size, placeholders), size[1])
            samples.append(Sample(str(image), points, where, scale=_scale(record)))
    if not samples and any(record.curves for record in records):
        raise ValueError(f"{path}: curves but no landmarks; set the option group to curves")
    return samples


def _records(text: str, path: Path) -> Iterator[_Record]:
    record, section, open_list = None, "", None
    for number, raw in enumerate(text.split("\n"), 1):
        if not (line := raw.strip(_PADDING)) or line.startswith("#"):
            continue
        where = f"{path}, line {number}"
        if not (match := _KEYWORD.fullmatch(line)):
            if open_list is not None:
                open_list.lines.append((where, line))
            elif section not in _OTHER_LISTS and all(map(is_value, split_pair(line))):
                raise ValueError(f"{where}: points without a line like LM=12 above them")
            continue
        key, value = match[1].upper(), match[2].strip(_PADDING)
        open_list = None
        if key == "LM3":
            raise ValueError(f"{where}: 3-D landmarks, where points in a photo are needed")
        if key == "LM":
            if record is not None:
                yield record
            record = _Record(open_list := _point_list(key, value, where))
        elif record is None:
            if key in ("IMAGE", "SCALE"):
                raise ValueError(f"{where}: {key}= must follow its specimen's LM= and points")
        elif key == "POINTS" and section == "CURVES":
            record.curves.append(open_list := _point_list(key, value, where))
        elif key in ("IMAGE", "ID", "SCALE"):
            if key in record.fields:
                raise ValueError(f"{where}: a second {key}= for one specimen; is an LM= missing?")
            record.fields[key] = (where, value)
        if key != "POINTS" and not (key == "CHAIN" and section == "OUTLINES"):
            section = key
    if record is not None:
        yield record


def _point_list(key: str, value: str, where: str) -> _PointList:
    if not re.fullmatch(r"[0-9]{1,9}", value):
        raise ValueError(f"{where}: {key}= needs a number of points, not {value[:40]!r}")
    return _PointList(where, f"{key}={value}", int(value))


def _image(record: _Record, finder: ImageFinder) -> Path:
    where, name = record.fields.get("IMAGE", ("", ""))
    if name:
        # tpsUtil records the folders of the labeller's machine, also as relative paths.
        found, bare = finder.find(name, where), re.split(r"[/\\]", name)[-1]
        return found if os.path.isfile(found) else finder.find(bare, where)
    where, name = record.fields.get("ID", ("", ""))
    if name and os.path.isfile(found := finder.find(name, where)):
        return found
    raise ValueError(f"{record.landmarks.where}: the specimen has no IMAGE= line to name its photo")


def _size(image: Path, exif: bool, place: str = "", remedy: str = "") -> tuple[int, int]:
    if not os.path.isfile(image):
        raise FileNotFoundError(
            f"{place}{image} is missing, and its height is needed, since TPS counts y from the "
            f"bottom{remedy}"
        )
    return image_size(image, exif)


def _masked(
    points: np.ndarray, cells: list[str], size: tuple[int, int], placeholders: Sequence[float]
) -> Float[np.ndarray, "points 2"]:
    """Each program has its own code for a missing point: -1, -999, 9999. None is in the photo."""
    codes = points[(points[:, 0] < 0) | (points[:, 0] > max(size)), 0] if len(placeholders) else []
    return mask_placeholders(points, [*placeholders, *codes], cells)


def _flipped(points: Float[np.ndarray, "points 2"], height: int) -> Float[np.ndarray, "points 2"]:
    return np.stack([points[:, 0], height - 1 - points[:, 1]], axis=1)


def _scale(record: _Record) -> float:
    where, value = record.fields.get("SCALE", ("", ""))
    scale = parse_number(value, "," if "," in value else ".", f"{where}, SCALE")
    if scale < 0:
        raise ValueError(f"{where}: SCALE is the length of a pixel, and cannot be negative")
    return scale or math.nan


def tps_text(
    images: Sequence[Path],
    names: Sequence[str],
    shapes: Float[np.ndarray, "samples points 2"],
    scales: Float[np.ndarray, " samples"],
    exif: bool,
) -> str:
    """A record for each shape, with tpsDig's (−1, −1) for a missing point."""
    lines = []
    for index, (image, name, shape) in enumerate(zip(images, names, shapes, strict=True)):
        height = _size(image, exif)[1]
        lines.append(f"LM={len(shape)}")
        for x, y in coordinate_cells(_flipped(shape, height), 5, largest=height):
            lines.append(f"{x} {y}" if x else "-1.00000 -1.00000")
        lines += [f"IMAGE={name}", f"ID={index}"]
        if not np.isnan(scales[index]):
            lines.append(f"SCALE={np.format_float_positional(scales[index], trim='0')}")
    return "\n".join([*lines, ""])
