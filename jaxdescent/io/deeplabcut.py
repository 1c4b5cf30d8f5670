"""DeepLabCut's CSV: a row for each frame, under rows that name scorer, animal, part and axis."""

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxdescent.io.files import is_undecoded
from jaxdescent.io.image_finder import ImageFinder
from jaxdescent.io.numerals import coordinate_cells, number_cells
from jaxdescent.io.samples import (
    Sample,
    as_points,
    check_counts,
    mask_placeholders,
    natural_order,
)
from jaxdescent.io.tables import MAX_TITLE_ROWS, Row, csv_line, rectangular, split_rows

_FRAMES = "labeled-data"
_LABELS = re.compile(r"CollectedData_(.+)\.csv", re.IGNORECASE)
_LEVELS = ("scorer", "individuals", "bodyparts", "coords")
_UNIQUE = "single"  # the "individual" that holds the parts which belong to no animal


def is_deeplabcut(text: str) -> bool:
    last_of_header = r"^[ \t\"]*+coords[ \t\",;|]++x[ \t\",;|]++y"
    return re.search(last_of_header, text[: 2**22], re.I | re.M) is not None


def scorer_of(path: Path) -> str | None:
    """Who labelled a file that is named as DeepLabCut names its labels."""
    return match[1] if (match := _LABELS.fullmatch(path.name)) else None


def label_files(folder: Path) -> list[Path]:
    """The labels of a project, of its `labeled-data` folder, or of one video's folder."""
    frames = folder if folder.resolve().name == _FRAMES else folder / _FRAMES
    folders = [folder]
    if frames.is_dir():
        folders = [frames / name for name in natural_order(os.listdir(frames))]
    files = []
    for each in filter(Path.is_dir, folders):
        found = [each / name for name in sorted(os.listdir(each)) if scorer_of(Path(name))]
        if len(found) > 1:
            choices = ", ".join(file.name for file in found)
            raise ValueError(f"{each}: labels of several scorers; name one of {choices}")
        files += found
    return files


def project_folder(path: Path) -> Path:
    """The folder that a file's image names are relative to."""
    folder = Path(os.path.abspath(path.parent))
    if folder.parent.name != _FRAMES:
        return path.parent
    return Path(os.path.normpath(path.parent / ".." / ".."))


def read_deeplabcut(
    text: str, path: Path, images: Path | None, group: str | None, placeholders: Sequence[float]
) -> list[Sample]:
    """A sample for each animal in each frame."""
    rows, delimiter = split_rows(text, path)
    levels: dict[str, Row] = {}
    for row in itertools.islice(rows, MAX_TITLE_ROWS + len(_LEVELS)):
        if (level := row.cells[0].lower()) in _LEVELS:
            levels[level] = row
        if level == "coords":
            break
    if not {"bodyparts", "coords"} <= levels.keys():
        raise ValueError(f"{path}: DeepLabCut's header needs rows of bodyparts and then coords")
    # Files that were joined by hand repeat their header.
    repeated = [row.cells for row in levels.values()]
    body = [row for row in rows if row.cells not in repeated]
    table = rectangular(levels["coords"], body, delimiter)
    n_index, animals = _columns(levels)
    animals = _chosen(animals, group, path)
    names = tuple(dict.fromkeys(part for parts in animals for part in parts))
    check_counts(len(table.rows) * len(animals), len(names), str(path))
    if any(len(parts) != len(names) for parts in animals):
        raise ValueError(f"{path}: the individuals differ in their parts; choose one with group")
    columns = [column for parts in animals for name in names for column in parts[name]]

    finders = [ImageFinder(images or project_folder(path)), ImageFinder(images or path.parent)]
    samples, width = [], 2 * len(names)
    for row, values in zip(table.rows, table.numbers(columns), strict=True):
        image = str(_find(row, n_index, *finders))
        for start in range(0, len(columns), width):
            cells = [row.cells[column] for column in columns[start : start + width]]
            points = as_points(values[start : start + width], row.where)
            points = mask_placeholders(points, placeholders, cells)
            samples.append(Sample(image, points, row.where, names=names))
    return samples


def _columns(levels: dict[str, Row]) -> tuple[int, dict[str, dict[str, list[int]]]]:
    """How many columns name the image, and the x and y columns of each part of each animal."""
    where, axes = levels["coords"].where, [cell.lower() for cell in levels["coords"].cells]
    n_index = next((column for column, axis in enumerate(axes) if column and axis), len(axes))
    found: dict[tuple[str, str], dict[str, int]] = {}
    animal = part = ""
    for column, axis in enumerate(axes):
        if axis == "z":
            raise ValueError(f"{where}: 3-D points, where points in a frame are needed")
        if axis not in ("x", "y"):
            continue
        # A spreadsheet that merges equal cells leaves all but the first blank.
        part = _cell(levels["bodyparts"], column) or part
        animal = _cell(levels.get("individuals"), column) or animal
        if found.setdefault((animal, part), {}).setdefault(axis, column) != column:
            raise ValueError(f"{where}: the part {part!r} has two {axis} columns")
    animals: dict[str, dict[str, list[int]]] = {}
    for (animal, part), own in found.items():
        if len(own) != 2 or not part:
            raise ValueError(f"{where}: the part {part!r} needs a name, an x and a y column")
        animals.setdefault(animal, {})[part] = [own["x"], own["y"]]
    if not animals:
        raise ValueError(f"{where}: no columns of x and y")
    return n_index, animals


def _cell(row: Row | None, column: int) -> str:
    cell = row.cells[column] if row and column < len(row.cells) else ""
    # A name in an unknown code page is only a label, so Western Windows is a harmless guess.
    if is_undecoded(cell):
        return cell.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    return cell


def _chosen(
    animals: dict[str, dict[str, list[int]]], group: str | None, path: Path
) -> list[dict[str, list[int]]]:
    if group is None or list(animals) == [""]:
        chosen = [parts for name, parts in animals.items() if name.lower() != _UNIQUE]
        return chosen or list(animals.values())
    if chosen := [parts for name, parts in animals.items() if name.lower() == group.lower()]:
        return chosen
    raise ValueError(
        f"{path}: no individual named {group!r}; set the option group to one of "
        + ", ".join(animals)
    )


def _find(row: Row, n_index: int, project: ImageFinder, beside: ImageFinder) -> Path:
    """The frame in the project, or else beside the file, since folders get moved and renamed."""
    if not row.cells[n_index - 1]:
        raise ValueError(f"{row.where}: the image's name is missing")
    name = "/".join(filter(None, row.cells[:n_index]))
    if os.path.isfile(found := project.find(name, row.where)):
        return found
    moved = beside.find(re.split(r"[/\\]", name)[-1], row.where)
    return moved if os.path.isfile(moved) else found


def deeplabcut_header(
    scorer: str, names: Sequence[str], n_animals: int = 1, likelihood: bool = False
) -> list[str]:
    axes = ("x", "y", "likelihood") if likelihood else ("x", "y")
    animals = [f"individual{number + 1}" for number in range(n_animals)]
    levels = zip(*itertools.product([scorer], animals, names, axes), strict=True)
    return [
        csv_line([level, *cells])
        for level, cells in zip(_LEVELS, levels, strict=True)
        if level != "individuals" or n_animals > 1
    ]


def deeplabcut_cells(shape: Float[np.ndarray, "points 2"], likelihood: float | None) -> str:
    tail = "" if likelihood is None else f",{number_cells([likelihood])}"
    return ",".join(f"{x},{y}{tail}" for x, y in coordinate_cells(shape, 4))


def deeplabcut_text(
    path: Path,
    images: Sequence[str],
    shapes: Float[np.ndarray, "samples points 2"],
    confidence: Float[np.ndarray, " samples"] | None,
    names: Sequence[str] | None,
) -> str:
    """A row for each image. Several shapes in one image become individuals."""
    if scorer := scorer_of(path):
        confidence = None  # Labels to train on have no likelihood.
    frames: dict[str, list[str]] = {}
    for index, (image, shape) in enumerate(zip(images, shapes, strict=True)):
        likelihood = None if confidence is None else confidence[index]
        frames.setdefault(image, []).append(deeplabcut_cells(shape, likelihood))
    n_animals = max(map(len, frames.values()), default=1)
    names = names or [f"bodypart{number + 1}" for number in range(shapes.shape[1])]
    nobody = deeplabcut_cells(np.full(shapes.shape[1:], np.nan), None if confidence is None else 0)
    lines = deeplabcut_header(scorer or "jaxdescent", names, n_animals, confidence is not None)
    for image, animals in frames.items():
        lines.append(
            ",".join([csv_line([image]), *animals, *[nobody] * (n_animals - len(animals))])
        )
    return "\n".join([*lines, ""])
