"""Landmarks and boxes in CSV: a row for each shape, or a row for each point."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxdescent.io.numerals import is_value
from jaxdescent.io.samples import (
    Sample,
    as_points,
    check_box,
    check_counts,
    mask_placeholders,
    natural_order,
    point_name,
    sized_box,
    stack_named,
    unless_numbered,
)
from jaxdescent.io.tables import Row, Table, parse_table

_CORNERS = (
    ("xmin", "ymin", "xmax", "ymax"),
    ("minx", "miny", "maxx", "maxy"),
    ("left", "top", "right", "bottom"),
)
_SIZES = tuple(
    (*corner, *size)
    for corner in (("left", "top"), ("xmin", "ymin"), ("minx", "miny"), ("x", "y"))
    for size in (("width", "height"), ("w", "h"))
)
# Among landmark columns these could be points, so there they need a prefix such as `box_`.
_BARE_CORNERS = (("x0", "y0", "x1", "y1"), ("x1", "y1", "x2", "y2"))
_BOX_PREFIXES = ("box", "bbox", "boundingbox", "bb", "roi", "rect")
# Beside points that are only numbered, these more likely describe a box or the photo.
_BOX_WORD = re.compile(
    rf"(^|_)({'|'.join(_BOX_PREFIXES)}|min|max|c|cent(er|re)|tl|br|(top|upper)_?left"
    r"|(bottom|lower)_?right|start|end|size|scale|offset|origin|crop|resolution|spacing)(_|$)"
)
_POINT_COLUMNS = ("point", "landmark", "keypoint", "part", "point_id", "label", "index")
_AXIS_PATTERNS = (r"(?P<key>.+?)_?(?P<axis>[xy])", r"(?P<axis>[xy])(?:_|(?=\d))(?P<key>.+)")


def parse_csv(text: str, path: Path, placeholders: Sequence[float]) -> list[Sample]:
    table = parse_table(text, path, _is_landmark_header)
    names = table.header.cells if table.header else []
    box_columns, sized = _box_columns(names, bare=False)
    labels = None
    if table.header is None:
        columns = _unnamed_columns(table)
    elif "x" in names and "y" in names and not _named_points(names, box_columns):
        return _row_per_point(table, table.header, placeholders)
    else:
        columns, labels = _point_columns(table.header, box_columns)
    check_counts(len(table.rows), len(columns) // 2, str(path))

    samples = []
    images = table.image_names([*columns, *box_columns])
    rows = zip(table.rows, images, table.numbers([*columns, *box_columns]), strict=True)
    for row, image, values in rows:
        points = as_points(values[: len(columns)], row.where)
        points = mask_placeholders(points, placeholders, [row.cells[c] for c in columns])
        box = _box(values[len(columns) :], sized, row.where) if box_columns else None
        samples.append(Sample(image, points, row.where, box, names=labels))
    return samples


def parse_boxes(text: str, path: Path) -> list[tuple[str, Sequence[float] | None, str]]:
    """The image, box and place in the file of each row of a `boxes.csv`."""
    table = parse_table(text, path, lambda names: bool(_box_columns(names, bare=True)[0]))
    if table.header:
        columns, sized = _box_columns(table.header.cells, bare=True)
    elif len(table.rows[0].cells) == 5:
        columns, sized = [1, 2, 3, 4], False
    else:
        raise ValueError(f"{table.rows[0].where}: expected five cells: image, x0, y0, x1, y1")
    rows = zip(table.rows, table.image_names(columns), table.numbers(columns), strict=True)
    return [(image, _box(values, sized, row.where), row.where) for row, image, values in rows]


def _box(values: list[float], sized: bool, where: str) -> Sequence[float] | None:
    x, y, width, height = values
    return sized_box(x, y, width, height, where) if sized else check_box(values, where)


def _box_columns(names: list[str], bare: bool) -> tuple[list[int], bool]:
    """The four columns of a box, if any, and whether the last two are its width and height."""
    columns = {name.replace("_", ""): c for c, name in reversed(list(enumerate(names)))}
    for layout in (*_CORNERS, *_BARE_CORNERS, *_SIZES):
        prefixes: list[str] = list(_BOX_PREFIXES)
        if bare or (layout not in _BARE_CORNERS and layout[0] != "x"):
            prefixes.append("")
        # Any word will do, as in face_x, face_y, face_w and face_h, where points cannot be meant.
        if layout not in (*_BARE_CORNERS, _CORNERS[-1]):
            prefixes += [n.removesuffix(layout[2]) for n in columns if n[1:].endswith(layout[2])]
        for prefix in prefixes:
            if all(prefix + name in columns for name in layout):
                return [columns[prefix + name] for name in layout], layout in _SIZES
    return [], False


def _named_points(names: list[str], taken: list[int]) -> dict[str, dict[str, list[int]]]:
    """For each point's name, the columns that claim to be its x and its y."""
    points: dict[str, dict[str, list[int]]] = {}
    marked = set()
    for column, name in enumerate(names):
        matches = (re.fullmatch(pattern, name) for pattern in _AXIS_PATTERNS)
        if column not in taken and (match := next(filter(None, matches), None)):
            points.setdefault(match["key"], {}).setdefault(match["axis"], []).append(column)
            if re.search(r"[\d_][xy]$|^[xy][\d_]", name):
                marked.add(match["key"])
    # "index" and "category" also end in x and y, so a bare word counts only with its partner.
    return {key: axes for key, axes in points.items() if len(axes) == 2 or key in marked}


def _numbered(names: list[str]) -> list[int]:
    """The columns headed 0, 1, 2, … or 1, 2, 3, …, as pandas writes an array."""
    numbers = [name for name in names if name.isdecimal()]
    for first in (0, 1):
        expected = [str(first + index) for index in range(len(numbers))]
        if len(numbers) >= 2 and sorted(numbers) == sorted(expected):
            columns = {name: column for column, name in enumerate(names)}
            return [columns[name] for name in expected]
    return []


def _is_landmark_header(names: list[str]) -> bool:
    # A row of data starts with a file name, even if its coordinates happen to be 0, 1, 2, 3.
    if any(re.search(r"_(jpe?g|png|bmp|tiff?|p[pg]m|webp)$", name) for name in names):
        return False
    paired = any(len(axes) == 2 for axes in _named_points(names, []).values())
    return paired or bool(_numbered(names)) or ("x" in names and "y" in names)


def _point_columns(header: Row, taken: list[int]) -> tuple[list[int], tuple[str, ...] | None]:
    """The columns of x and y in turn, and the names of the points."""
    points = _named_points(header.cells, taken)
    if not points:
        return _even(_numbered(header.cells), header.where), None
    has_numbers = any(key.isdecimal() for key in points)
    for key, axes in points.items():
        if key in ("min", "max", *_BOX_PREFIXES) or (has_numbers and _BOX_WORD.search(key)):
            name = header.cells[next(iter(axes.values()))[0]]
            raise ValueError(
                f"{header.where}: the column {name[:40]!r} may be no landmark; name a box's "
                "columns box_x0, box_y0, box_x1, box_y1, and remove or rename the others"
            )
        for axis in "xy":
            if (count := len(axes.get(axis, []))) != 1:
                raise ValueError(f"{header.where}: point {key!r} has {count} {axis} columns")
    is_numbered = len({re.sub(r"\d+", "0", key) for key in points}) == 1
    keys = natural_order(points) if is_numbered else points
    return [points[key][axis][0] for key in keys for axis in "xy"], unless_numbered(keys)


def _unnamed_columns(table: Table) -> list[int]:
    first = table.rows[0]
    if is_value(first.cells[0]):
        raise ValueError(f"{first.where}: without a header, each row must start with its image")
    return _even(list(range(1, len(first.cells))), first.where)


def _even(columns: list[int], where: str) -> list[int]:
    if not columns or len(columns) % 2:
        raise ValueError(
            f"{where}: {len(columns)} columns of coordinates are not pairs of x and y; "
            "add a header like image, x0, y0, x1, y1"
        )
    return columns


def _row_per_point(table: Table, header: Row, placeholders: Sequence[float]) -> list[Sample]:
    axes = [header.cells.index("x"), header.cells.index("y")]
    label = next((header.cells.index(n) for n in _POINT_COLUMNS if n in header.cells), None)
    if label is None:
        raise ValueError(f"{header.where}: a table of x and y also needs a column named point")
    shapes: dict[str, dict[str, Sequence[float]]] = {}
    places: dict[str, str] = {}
    rows = zip(table.rows, table.image_names([*axes, label]), table.numbers(axes), strict=True)
    for row, image, point in rows:
        shape, name = shapes.setdefault(image, {}), point_name(row.cells[label], row.where)
        if name in shape:
            raise ValueError(f"{row.where}: {image} has the point {name!r} twice")
        if np.isnan(point).sum() == 1:
            raise ValueError(f"{row.where}: the point has only one coordinate")
        shape[name] = mask_placeholders(np.array([point]), placeholders, [row.cells[axes[0]]])[0]
        places.setdefault(image, row.where)
    names, stacked = stack_named(list(shapes.values()), header.where)
    return [
        Sample(image, points, places[image], names=names)
        for image, points in zip(shapes, stacked, strict=True)
    ]
