"""The `.pts` format of 300-W and Menpo: one shape a file, with pixels counted from 1."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxdescent.io.files import PathLike, replacing
from jaxdescent.io.numerals import (
    as_coordinates,
    as_floats,
    coordinate_cells,
    decimal_mark,
    is_number,
    is_value,
    parse_number,
)
from jaxdescent.io.samples import MAX_POINTS, as_points, check_counts, mask_placeholders

_COUNT = re.compile(r"n[_ ]?points[\s:=;,]*(.*)", re.IGNORECASE)


def parse_pts(
    text: str, path: Path, placeholders: Sequence[float]
) -> Float[np.ndarray, "points 2"]:
    """The 0-based points of a `.pts` file, with or without its header and braces."""
    if text.count("\n") > 10 * MAX_POINTS:
        raise ValueError(f"{path}: too many lines for the limit of {MAX_POINTS:,} points a shape")
    lines = [
        (f"{path}, line {number}", content)
        for number, line in enumerate(text.split("\n"), 1)
        for part in re.split(r"([{}])", line.partition("#")[0])
        if (content := part.strip().strip(';," \t'))
    ]
    header, body = _split_header(lines)
    if not body:
        raise ValueError(f"{path}: no points; expected lines of 'x y'")
    check_counts(1, len(body), str(path))

    points, cells = parse_pairs(body, str(path))
    for where, line in header:
        count = _COUNT.fullmatch(line)
        if count and count[1] != str(len(body)):
            raise ValueError(f"{where}: n_points is {count[1][:20]}, but {len(body)} points follow")
    return mask_placeholders(points, placeholders, cells) - 1


def parse_pairs(
    lines: Sequence[tuple[str, str]], where: str
) -> tuple[Float[np.ndarray, "points 2"], list[str]]:
    """The points on lines of `x y`, each given with its place, and the text of each coordinate."""
    rows = [(place, split_pair(line)) for place, line in lines]
    cells = [cell for _, pair in rows for cell in pair]
    mark, values = decimal_mark(cells), []
    for place, pair in rows:
        if len(pair) != 2:
            raise ValueError(f"{place}: expected 'x y', found {' '.join(pair)[:40]!r}")
        values += [parse_number(cell, mark or _own_mark(cell), place) for cell in pair]
    return as_points(values, where), cells


def _own_mark(cell: str) -> str:
    """No tool groups digits in a list of points, so a lone mark is a decimal one."""
    return "," if "," in cell else "."


def split_pair(line: str) -> list[str]:
    cells = [cell for part in re.split(r"[\s;]+", line) if (cell := part.strip(',"'))]
    return cells[0].split(",") if len(cells) == 1 else cells


def _split_header(
    lines: list[tuple[str, str]],
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    contents = [line for _, line in lines]
    if "{" in contents:
        start = contents.index("{")
        if "}" not in contents[start:]:
            raise ValueError(f"{lines[-1][0]}: the file ends before its closing '}}'")
        end = contents.index("}", start)
        for where, line in lines[end + 1 :]:
            if line == "{" or all(map(is_number, split_pair(line))):
                raise ValueError(f"{where}: more points after '}}'; a .pts file holds one shape")
        return lines[:start], lines[start + 1 : end]

    if contents and contents[0].isdecimal():
        return [(lines[0][0], f"n_points: {contents[0]}")], lines[1:]
    start = next((i for i, line in enumerate(contents) if not _is_title(line)), len(lines))
    return lines[:start], lines[start:]


def _is_title(line: str) -> bool:
    """A pair with one good number is a mistyped point: skipping it would renumber the others."""
    if _COUNT.fullmatch(line) or line.lower().startswith("version"):
        return True
    cells = split_pair(line)
    return not (any if len(cells) == 2 else all)(map(is_value, cells))


def write_points(path: PathLike, points: Float[ArrayLike, "points 2"]) -> None:
    """Write one shape as a `.pts` file, adding 1 to each coordinate as that format does.

    Args:
        path: the file, which is replaced if it exists.
        points: 0-based (x, y). An unlabelled point is NaN, and is written as `nan nan`.
    """
    path, points = Path(path), as_floats("points", points)
    if path.suffix.lower() != ".pts":
        raise ValueError(
            f"{path}: write_points writes .pts files; write_annotations writes CSV and TPS"
        )
    if points.ndim != 2 or points.shape[1] != 2 or not len(points):
        raise ValueError(f"points must have shape (points, 2), not {points.shape}")
    if np.isinf(points).any():
        raise ValueError("points must be finite, or NaN where unlabelled")
    check_counts(1, len(points), "points")
    cells = coordinate_cells(as_coordinates("points", points + 1), 6)
    rows = "".join(f"{x or 'nan'} {y or 'nan'}\n" for x, y in cells)
    with replacing(path) as temporary:
        temporary.write_text(f"version: 1\nn_points: {len(points)}\n{{\n{rows}}}\n", "ascii")
