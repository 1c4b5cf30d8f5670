"""What every annotation reader returns, and the checks that they share."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxdescent.io.files import is_undecoded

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
    points: Float[np.ndarray, "points 2"], placeholders: Sequence[float]
) -> Float[np.ndarray, "points 2"]:
    """NaN in place of points like (0, 0), which data sets such as MUCT write for "not visible"."""
    unlabelled = (points[:, 0] == points[:, 1]) & np.isin(points[:, 0], placeholders)
    return np.where(unlabelled[:, None], np.nan, points)


def check_box(box: Sequence[float], where: str) -> Sequence[float] | None:
    """`box` if it has an area, and None if it is blank."""
    if np.isnan(box).all():
        return None
    if np.isnan(box).any():
        raise ValueError(f"{where}: the box lacks one of its four values")
    if not (box[0] < box[2] and box[1] < box[3]):
        corners = ", ".join(f"{value:g}" for value in box)
        raise ValueError(f"{where}: the box ({corners}) needs x0 < x1 and y0 < y1")
    return box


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
