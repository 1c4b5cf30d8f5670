"""`jaxdescent landmarks evaluate`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from jaxdescent import io, landmarks
from jaxdescent.cli.cores import in_threads
from jaxdescent.cli.landmarks.inputs import given_boxes, load_model, read_data
from jaxdescent.cli.landmarks.outputs import PhotoOutputs, annotation_files, select
from jaxdescent.cli.messages import counted, progress_bar
from jaxdescent.cli.overwriting import check_outputs
from jaxdescent.landmarks.geometry import bounds
from jaxdescent.plots.landmarks import save_error_curve
from jaxdescent.runtime.extras import require


def run(options: argparse.Namespace) -> None:
    model, data = load_model(options.model), read_data(options.data, options)
    if (count := data.shapes.shape[1]) != model.num_points:
        raise ValueError(
            f"{options.model} finds {model.num_points} points, but {options.data[0]} has {count}"
        )
    normalize = options.normalize or ("pupils" if count in (68, 98) else "box")
    if np.isnan(landmarks.error(data.shapes, data.shapes, normalize)).all():
        raise ValueError(f"no shape has the points for --normalize {normalize}; choose another")
    kind = options.boxes or _usual_kind(model, data)
    boxes = None if kind in ("detector", "photo") else _boxes(data, kind)

    by_photo: dict[Path, list[int]] = {}
    for index, photo in enumerate(data.images.paths):
        by_photo.setdefault(photo, []).append(index)
    inputs = [options.model, *annotation_files(options.data)]
    outputs = PhotoOutputs(options, list(by_photo), inputs)
    if options.plot:
        if options.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"{options.plot}: a plot's name must end in .png, .svg or .pdf")
        check_outputs([options.plot], [*inputs, *by_photo], options.force)
        require("matplotlib", "plot", "--plot")

    def find(item: tuple[Path, np.ndarray]) -> tuple[landmarks.Prediction, list[int]]:
        image, rows = item[1], by_photo[item[0]]
        if kind == "photo":
            return model.predict(image, landmarks.whole_photo(image).repeat(len(rows), 0)), rows
        if boxes is None:
            return _detected(model, image, data.shapes, rows)
        return model.predict(image, boxes[rows]), rows

    predicted = np.full_like(data.shapes, np.nan)
    photos = (
        (photo, data.images[by_photo[photo][0]]) for photo in progress_bar(by_photo, "photos")
    )
    for (photo, image), (found, rows) in in_threads(find, photos):
        predicted[rows] = found.points
        outputs.add(photo, image, found)
    outputs.finish(False, data.names or model.point_names, data, exif=not options.no_exif)

    errors = landmarks.error(predicted, data.shapes, normalize)
    _print_summary(errors, data, kind, normalize, options.limit)
    if options.plot:
        save_error_curve(errors, options.limit, options.plot)


def _usual_kind(model: landmarks.Model, data: io.Annotations) -> str:
    if model.box_kind in ("detector", "bounds", "photo"):
        return model.box_kind
    return "given" if data.has_box.any() else "bounds"


def _boxes(data: io.Annotations, kind: str) -> np.ndarray:
    boxes = given_boxes(data) if kind == "given" else bounds(data.shapes)
    if (lacking := ~(boxes[:, 2:] > boxes[:, :2]).all(axis=1)).any():
        problem = "has no box" if kind == "given" else "has bounds without an area"
        raise ValueError(
            f"{data.images.paths[lacking.argmax()]}: a shape {problem}; choose other --boxes"
        )
    return boxes


def _detected(
    model: landmarks.Model, image: np.ndarray, shapes: np.ndarray, rows: list[int]
) -> tuple[landmarks.Prediction, list[int]]:
    """For each shape, the face whose box holds its centre most squarely; and which have one."""
    found = model.predict(
        image, detector=landmarks.detect_faces if model.box_kind == "photo" else None
    )
    boxes = np.asarray(found.box)
    centres, radii = (boxes[:, 2:] + boxes[:, :2]) / 2, (boxes[:, 2:] - boxes[:, :2]) / 2
    matches = {}
    for row in rows:
        offsets = np.abs((centres - np.nanmean(shapes[row], axis=0)[None]) / radii).max(axis=1)
        if (offsets < 1).any():
            matches[row] = int(offsets.argmin())
    return select(found, list(matches.values())), list(matches)


def _print_summary(
    errors: np.ndarray, data: io.Annotations, kind: str, normalize: Any, limit: float
) -> None:
    found = np.isfinite(errors)
    lines = {
        "data": f"{counted(len(data), 'shape')} of {data.shapes.shape[1]} points",
        "boxes": kind,
        "normalised by": normalize if isinstance(normalize, str) else f"points {normalize}",
    }
    if unmeasured := np.isnan(errors).sum():
        lines["left out"] = f"{unmeasured:,} without the points for that length"
    if kind == "detector":
        lines["not detected"] = f"{np.isinf(errors).sum():,} (failures, outside mean and median)"
    if found.any():
        worst = np.where(found, errors, -1).argmax()
        lines["mean error"] = f"{errors[found].mean():.2%}"
        lines["median error"] = f"{np.median(errors[found]):.2%}"
        lines["largest error"] = f"{errors[worst]:.2%} ({data.images.paths[worst]})"
    lines["area under curve"] = f"{landmarks.area_under_curve(errors, limit):.3f} up to {limit:.1%}"
    lines["failure rate"] = f"{landmarks.failure_rate(errors, limit):.2%} above {limit:.1%}"
    for name, value in lines.items():
        print(f"{name:<18}{value}")
