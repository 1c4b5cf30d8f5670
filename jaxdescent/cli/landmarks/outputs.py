"""What the landmark commands write. Every output is checked before the work starts."""

import argparse
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdescent import io, landmarks
from jaxdescent.cli.overwriting import check_outputs
from jaxdescent.io.csv_writer import annotation_format, annotation_text
from jaxdescent.io.image_finder import fold


def annotation_files(data: Iterable[Path]) -> list[Path]:
    """Each path, and whatever is in those that are folders."""
    return [file for path in data for file in (path.iterdir() if path.is_dir() else [path])]


def select(found: landmarks.Prediction, rows: list[int]) -> landmarks.Prediction:
    return found._make(np.asarray(part)[rows] for part in found)


class PhotoOutputs:
    """The points and overlays of `predict` and `evaluate`."""

    def __init__(
        self, options: argparse.Namespace, photos: Sequence[Path], inputs: Sequence[Path]
    ) -> None:
        self._output: Path | None = options.output
        self._overlay: Path | None = options.overlay
        self._found: list[tuple[Path, landmarks.Prediction]] = []
        self._pts_folder, self._stem = None, {photo: photo.stem for photo in photos}
        files, output = [], self._output
        self._format: str | None = options.format
        if output is None and self._format not in (None, "csv"):
            raise ValueError(f"--format {self._format} needs a file; name it with -o")
        if output is not None and (self._format or output.suffix.lower() in (".csv", ".tps")):
            annotation_format(output, self._format)
            files.append(output)
        elif output is not None:
            self._pts_folder = output
            if output.suffix.lower() == ".pts" and len(photos) == 1:
                self._pts_folder, self._stem = output.parent, {photos[0]: output.stem}
            elif output.suffix[1:].isalpha() and not output.is_dir():
                raise ValueError(
                    f"{output}: points go to a .csv file, a folder, a .tps file, or for one photo "
                    "a .pts file"
                )
            files += _pts_files(self._pts_folder, list(self._stem.values()))
        if self._overlay is not None:
            files += [_overlay_file(self._overlay, photo) for photo in photos]
        if self._overlay or self._pts_folder:
            check_distinct(photos, "their output files; run them apart, or write only a .csv file")
        check_outputs(files, [*inputs, *photos], options.force)
        self._taken = set(map(fold, self._stem.values()))

    def add(self, photo: Path, image: np.ndarray, found: landmarks.Prediction) -> None:
        """Write what is written for each photo, and keep the rest."""
        self._found.append((photo, found))
        if self._overlay is not None:
            drawn = io.draw_points(image, found.points, found.box)
            io.write_image(_overlay_file(self._overlay, photo), drawn)
        if self._pts_folder is not None:
            # The second face of a.jpg must not take the file of a photo named a_2.jpg.
            numbered = (f"{self._stem[photo]}_{number}" for number in itertools.count(2))
            free = (stem for stem in numbered if fold(stem) not in self._taken)
            for index, points in enumerate(np.asarray(found.points)):
                stem = next(free) if index else self._stem[photo]
                io.write_points(self._pts_folder / f"{stem}.pts", points)

    def finish(
        self,
        print_points: bool,
        names: Sequence[str] | None,
        data: io.Annotations | None = None,
        exif: bool = True,
    ) -> None:
        """Write the file of all points, with the scale that `data` has for each photo."""
        if not self._found or self._pts_folder or not (self._output or print_points):
            return
        photos = [photo for photo, found in self._found for _ in range(len(found.box))]
        parts = zip(*(found for _, found in self._found), strict=True)
        points, confidence, boxes = (np.concatenate(part) for part in parts)
        if self._output is None:
            print(annotation_text(Path(), photos, points, boxes, confidence), end="")
        else:
            scales = None
            if data is not None and data.scales is not None:
                by_photo = dict(zip(data.images.paths, data.scales, strict=True))
                scales = np.array([by_photo[photo] for photo in photos])
            extras: Any = {"format": self._format, "names": names, "scales": scales, "exif": exif}
            io.write_annotations(
                self._output, photos, points, boxes, confidence=confidence, **extras
            )


def _overlay_file(folder: Path, photo: Path) -> Path:
    """Named so that it is never taken for the photo that a `.pts` file belongs to."""
    return folder / f"{photo.stem}.overlay.jpg"


def _pts_files(folder: Path, stems: Sequence[str]) -> list[Path]:
    """The files that are sure to be written, and existing ones that more faces would replace."""
    folded = set(map(fold, stems))
    at_risk = [
        file
        for file in (folder.iterdir() if folder.is_dir() else [])
        if file.suffix.lower() == ".pts"
        and not folded.isdisjoint(map(fold, (file.stem, re.sub(r"_\d+$", "", file.stem))))
    ]
    return [*at_risk, *(folder / f"{stem}.pts" for stem in stems)]


def check_distinct(photos: Sequence[Path], shared: str) -> None:
    """Raise if two photos have one name, apart from folder and suffix."""
    for stem, count in Counter(fold(photo.stem) for photo in photos).items():
        if count > 1:
            first, second = [photo for photo in photos if fold(photo.stem) == stem][:2]
            raise ValueError(f"{first} and {second} would share {shared}")
