"""What every annotation reader returns, and the checks that they share."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxdescent.io.files import is_undecoded
from jaxdescent.io.numerals import is_literal

MAX_POINTS = 10_000
MAX_TOTAL_POINTS = 50_000_000


@dataclass(frozen=True)
class Sample:
    """One labelled object, in the library's coordinates."""

    image: str
    """The image's name, as the file spells it."""
    points: Float[np.ndarray, "points 2"]
    where: str
    """The file and line, for error messages."""
    box: Sequence[float] | None = None
    size: tuple[int, int] | None = None
    """The image's width and height, if the file states them."""
    names: tuple[str, ...] | None = None
    scale: float = math.nan


def check_counts(samples: int, points: int, where: str) -> None:
    if points > MAX_POINTS:
        raise ValueError(f"{where}: {points:,} points are past the limit of {MAX_POINTS:,} a shape")
    if samples * points > MAX_TOTAL_POINTS:
        raise ValueError(
            f"{where}: {samples:,} shapes of {points:,} points are past the limit of "
            f"{MAX_TOTAL_POINTS:,} points in all"
        )


def as_points(values: Sequence, where: str) -> Float[np.ndarray, "points 2"]:
    """Alternating x and y as a shape, in which a point has both coordinates or neither."""
    points = np.array(values, dtype=np.float64).reshape(-1, 2)
    check_counts(1, len(points), where)
    missing = np.isnan(points)
    if (halves := np.flatnonzero(missing[:, 0] != missing[:, 1])).size:
        raise ValueError(f"{where}: point {halves[0]} (counting from 0) has only one coordinate")
    return points


def mask_placeholders(
    points: Float[np.ndarray, "points 2"], placeholders: Sequence[float], cells: Sequence[str]
) -> Float[np.ndarray, "points 2"]:
    """NaN in place of points like (0, 0), which data sets such as MUCT write for "not visible".

    `cells` are the coordinates as the file spells them, x and y in turn.
    """
    unlabelled = (points[:, 0] == points[:, 1]) & np.isin(points[:, 0], placeholders)
    for index in np.flatnonzero(unlabelled).tolist():
        unlabelled[index] = not is_literal(cells[2 * index])
    return np.where(unlabelled[:, None], np.nan, points)


def check_box(box: Sequence[float], where: str) -> Sequence[float] | None:
    """`box` if it has an area, and None if it is blank or flat, as tools write for "no box"."""
    if np.isnan(box).all():
        return None
    if np.isnan(box).any():
        raise ValueError(f"{where}: the box lacks one of its four values")
    if box[0] > box[2] or box[1] > box[3]:
        corners = ", ".join(f"{value:g}" for value in box)
        raise ValueError(f"{where}: the box ({corners}) needs x0 < x1 and y0 < y1")
    return box if box[0] < box[2] and box[1] < box[3] else None


def sized_box(
    x: float, y: float, width: float, height: float, where: str
) -> Sequence[float] | None:
    """As `check_box`, from a corner and a size. A size of 0 or −1 also stands for "no box"."""
    if width == height == -1:
        return None
    return check_box((x, y, x + width, y + height), where)


def unless_numbered(names: Iterable[str]) -> tuple[str, ...] | None:
    """The names of a shape's points, unless they are mere numbers."""
    names = tuple(names)
    return None if all(name.isdecimal() for name in names) else names


def stack_named(
    shapes: Sequence[Mapping[str, Sequence[float]]], where: str
) -> tuple[tuple[str, ...] | None, Float[np.ndarray, "samples points 2"]]:
    """The names of all points in order, and the shapes, with NaN for a point that one lacks."""
    names = natural_order({name for shape in shapes for name in shape})
    check_counts(len(shapes), len(names), where)
    if len(shapes) * len(names) > 100 * max(sum(map(len, shapes)), 10_000):
        raise ValueError(
            f"{where}: the shapes share hardly any of their {len(names):,} point names"
        )
    columns = {name: column for column, name in enumerate(names)}
    stacked = np.full((len(shapes), len(names), 2), np.nan)
    for points, shape in zip(stacked, shapes, strict=True):
        points[[columns[name] for name in shape]] = list(shape.values())
    return unless_numbered(names), stacked


def point_name(text: str, where: str) -> str:
    """One spelling for `Left eye` and `left_eye`, or `7` and `07`, lest they become two points."""
    if is_undecoded(text):
        raise ValueError(f"{where}: the point's name is not UTF-8; set the option encoding")
    name = re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", text).casefold()).strip("_")
    if not name:
        raise ValueError(f"{where}: the point has no name")
    return re.sub(r"(?<!\d)0+(?=\d)", "", name)


def natural_order(names: Iterable[str]) -> list[str]:
    """`names` sorted with runs of digits compared as numbers, so that 2 precedes 10."""

    def key(name: str) -> list[str | tuple[int, str]]:
        parts = re.split(r"(\d+)", name.casefold())
        return [(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else p for i, p in enumerate(parts)]

    return sorted(names, key=lambda name: (key(name), name))
