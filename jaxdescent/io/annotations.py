"""One reader for every annotation format."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jaxdescent.io.csv_formats import parse_boxes, parse_csv
from jaxdescent.io.deeplabcut import is_deeplabcut, label_files, read_deeplabcut
from jaxdescent.io.files import (
    MAX_DATASET_BYTES,
    MAX_JSON_BYTES,
    MAX_SHAPE_BYTES,
    PathLike,
    read_text,
)
from jaxdescent.io.image_finder import ImageFinder, fold, image_stem
from jaxdescent.io.images import IMAGE_SUFFIXES, ImageFiles
from jaxdescent.io.imglab import parse_imglab
from jaxdescent.io.json_formats import is_ljson, parse_coco, parse_json, parse_ljson
from jaxdescent.io.pts import parse_pts
from jaxdescent.io.samples import Sample, check_counts, natural_order
from jaxdescent.io.tps import is_tps, read_tps

_SHAPE_SUFFIXES = (".pts", ".ljson")
_DATASET_SUFFIXES = (".xml", ".json", ".csv", ".tsv", ".tps")


@dataclass(frozen=True, eq=False)
class Annotations:
    """Labelled objects, as `jd.landmarks.train(data.images, data.shapes, data.boxes)` takes them.

    A slice, a list of indices or a mask selects a subset: `data[:100]`.

    Attributes:
        images: a sequence that reads each image when it is indexed; `images.paths` names the
            files. A photo of several objects appears once for each.
        shapes: 0-based (x, y), with NaN for an unlabelled point.
        boxes: (x0, y0, x1, y1), from the file, or else drawn tightly around the points.
        has_box: which of the boxes came from the file.
        names: the name of each point, or None if the file only numbers them.
        scales: the length of a pixel in each image, from TPS, with NaN where it is not given.
            None if no file gives any.
    """

    images: ImageFiles
    shapes: Float[np.ndarray, "samples points 2"]
    boxes: Float[np.ndarray, "samples 4"]
    has_box: Bool[np.ndarray, " samples"]
    names: tuple[str, ...] | None = None
    scales: Float[np.ndarray, " samples"] | None = None

    def __len__(self) -> int:
        return len(self.shapes)

    def __repr__(self) -> str:
        return f"<Annotations: {len(self)} shapes of {self.shapes.shape[1]} points>"

    def __getitem__(self, index: slice | Sequence[int] | np.ndarray) -> "Annotations":
        chosen = np.arange(len(self))[index]
        if chosen.ndim != 1:
            raise TypeError(
                "Annotations take a slice, a list of indices or a mask; for one sample, "
                "index .images, .shapes and .boxes"
            )
        return Annotations(
            self.images[chosen],
            self.shapes[chosen],
            self.boxes[chosen],
            self.has_box[chosen],
            self.names,
            None if self.scales is None else self.scales[chosen],
        )


def read_annotations(
    path: PathLike | Iterable[PathLike],
    *,
    images: PathLike | None = None,
    group: str | None = None,
    encoding: str | None = None,
    placeholders: Sequence[float] = (0, -1),
    exif: bool = True,
) -> Annotations:
    """Read landmarks from `.pts`, LJSON, imglab XML, COCO keypoints, TPS, DeepLabCut or CSV.

    No image is decoded until it is used, though TPS needs the height of each. Objects without any
    labelled point are left out.

    Args:
        path: a file; a folder of `.pts` or `.ljson` files, with or without a `boxes.csv`; a folder
            with a single XML, JSON, TPS or CSV file; a DeepLabCut project; or several of these,
            which are joined in order.
        images: the folder that image names are relative to. By default, that of the annotations.
        group: the LJSON group, COCO category or DeepLabCut individual to read, where a file has
            several. For TPS, "curves" appends the points of the curves to the landmarks.
        encoding: the encoding of files that are not UTF-8 and have no byte-order mark.
        placeholders: in `.pts`, TPS and CSV, a point written with one of these values as both x and
            y is unlabelled. Pass `()` if (0, 0) and (−1, −1) are real positions.
        exif: whether points refer to the upright image, as in `read_image`.

    Raises:
        ValueError: naming the file, line and cause, if a file is broken, ambiguous or too large.
    """
    sources = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(p) for p in path]
    if not sources:
        raise ValueError("path must name at least one file or folder")
    if images is not None and not Path(images).is_dir():
        raise FileNotFoundError(f"{images}: no such folder of images")
    reader = _Reader(None if images is None else Path(images), group, encoding, placeholders, exif)
    samples = []
    for source in sources:
        labelled = [s for s in reader.read(source) if not np.isnan(s.points).all()]
        if not labelled:
            raise ValueError(f"{source}: no labelled points")
        samples += labelled

    usual = Counter(len(sample.points) for sample in samples).most_common(1)[0][0]
    typical = next(sample for sample in samples if len(sample.points) == usual)
    for sample in samples:
        if len(sample.points) != usual:
            raise ValueError(
                f"{sample.where}: {len(sample.points)} points, where {typical.where} has {usual}"
            )
    check_counts(len(samples), usual, str(sources[-1]))
    names, shapes = _in_one_order(samples)
    scales = np.array([sample.scale for sample in samples])
    tight = np.concatenate([np.nanmin(shapes, axis=1), np.nanmax(shapes, axis=1)], axis=1)
    return Annotations(
        ImageFiles((Path(s.image) for s in samples), (s.size for s in samples), exif),
        shapes,
        np.array([s.box or box for s, box in zip(samples, tight, strict=True)], dtype=np.float64),
        np.array([sample.box is not None for sample in samples]),
        names,
        None if np.isnan(scales).all() else scales,
    )


def _in_one_order(samples: list[Sample]) -> tuple[tuple[str, ...] | None, np.ndarray]:
    """The names and shapes. Files may list the same named points in different orders."""
    names = samples[0].names
    shapes = np.stack([sample.points for sample in samples])
    if names is None or len(set(names)) < len(names):
        return None, shapes
    is_shared = True
    for shape, sample in zip(shapes, samples, strict=True):
        if sample.names != names:
            rows = {name: row for row, name in enumerate(sample.names or ())}
            if rows.keys() == set(names):
                shape[:] = sample.points[[rows[name] for name in names]]
            else:
                is_shared = False
    return names if is_shared else None, shapes


def read_points(
    path: PathLike, *, group: str | None = None, placeholders: Sequence[float] = (0, -1)
) -> Float[np.ndarray, "points 2"]:
    """Read the 0-based (x, y) of one `.pts` or LJSON file. Options are `read_annotations`'s."""
    return _Reader(None, group, None, placeholders).points(Path(path))


@dataclass(frozen=True)
class _Reader:
    """Gives samples whose `image` is a path from the working folder."""

    images: Path | None
    group: str | None
    encoding: str | None
    placeholders: Sequence[float]
    exif: bool = True

    def read(self, path: Path) -> list[Sample]:
        if path.is_dir():
            return self._folder(path)
        if not path.exists():
            raise FileNotFoundError(f"{path}: no such file or folder")
        if path.suffix.lower() in _SHAPE_SUFFIXES:
            return self._shape_files([path])
        if path.suffix.lower() in IMAGE_SUFFIXES:
            raise ValueError(f"{path}: an image, where its annotations or their folder is needed")
        if path.name.lower() == "boxes.csv":
            raise ValueError(f"{path}: boxes without points; name the folder of the .pts files")

        limit = MAX_JSON_BYTES if path.suffix.lower() == ".json" else MAX_DATASET_BYTES
        text = read_text(path, limit, self.encoding)
        kind = {"<": ".xml", "{": ".json"}.get(text[:1024].lstrip()[:1], path.suffix.lower())
        finder = ImageFinder(self.images or path.parent)
        if kind == ".tps" or (kind not in (".xml", ".json") and is_tps(text)):
            return read_tps(text, path, finder, self.group, self.placeholders, self.exif)
        if kind not in (".xml", ".json") and is_deeplabcut(text):
            return read_deeplabcut(text, path, self.images, self.group, self.placeholders)
        if kind == ".xml":
            samples = parse_imglab(text, path)
        elif kind != ".json":
            samples = parse_csv(text, path, self.placeholders)
        elif is_ljson(document := parse_json(text, path)):
            return self._shape_files([path])
        else:
            samples = parse_coco(document, path, self.group)
        return [replace(s, image=str(finder.find(s.image, s.where))) for s in samples]

    def points(self, path: Path) -> Float[np.ndarray, "points 2"]:
        text = read_text(path, MAX_SHAPE_BYTES, self.encoding)
        if path.suffix.lower() in (".ljson", ".json"):
            return parse_ljson(parse_json(text, path), path, self.group)
        return parse_pts(text, path, self.placeholders)

    def _folder(self, folder: Path) -> list[Sample]:
        # Names that start with a dot include the `._a.pts` that macOS leaves in archives.
        entries = [folder / name for name in natural_order(os.listdir(folder)) if name[0] != "."]
        shapes: dict[str, Path] = {}
        for suffix in _SHAPE_SUFFIXES:
            shapes = {e.stem: e for e in entries if e.suffix.lower() == suffix} | shapes
        if shapes:
            return self._shape_files([shapes[stem] for stem in natural_order(shapes)])
        if files := label_files(folder):
            return [sample for file in files for sample in self.read(file)]
        files = [entry for entry in entries if entry.suffix.lower() in _DATASET_SUFFIXES]
        files = [file for file in files if file.name.lower() != "boxes.csv"]
        if len(files) == 1:
            return self.read(files[0])
        # Never descend: a data set's folder usually holds its test photos too.
        choices = ", ".join(e.name for e in (files or [e for e in entries if e.is_dir()])[:8])
        problem = (
            "several annotation files" if files else "no .pts, LJSON, XML, JSON, TPS or CSV files"
        )
        raise ValueError(f"{folder}: {problem}" + (f"; name one of {choices}" if choices else ""))

    def _shape_files(self, files: list[Path]) -> list[Sample]:
        folder = files[0].parent
        finder = ImageFinder(self.images or folder)
        samples = [Sample(str(finder.beside(f)), self.points(f), str(f)) for f in files]
        tables = [folder / name for name in os.listdir(folder) if name.lower() == "boxes.csv"]
        if not tables:
            return samples
        boxes = read_boxes(tables[0], self.encoding)
        for index, (file, sample) in enumerate(zip(files, samples, strict=True)):
            rows = boxes.get(fold(image_stem(file.stem)))
            if rows is None:
                raise ValueError(
                    f"{tables[0]}: no row for {file.name}; add one, or remove the file"
                )
            if len({None if box is None else tuple(box) for box, _ in rows}) > 1:
                raise ValueError(f"{rows[-1][1]}: a second, different box for {file.name}")
            samples[index] = replace(sample, box=rows[0][0])
        return samples


def read_boxes(
    path: Path, encoding: str | None = None
) -> dict[str, list[tuple[Sequence[float] | None, str]]]:
    """The boxes of a `boxes.csv` with their places in it, by the folded stem of the image."""
    finder, boxes = ImageFinder(path.parent), {}
    for name, box, where in parse_boxes(read_text(path, MAX_DATASET_BYTES, encoding), path):
        name = name if name.isascii() else finder.find(name, where).name
        boxes.setdefault(fold(image_stem(name.removesuffix(".pts"))), []).append((box, where))
    return boxes
