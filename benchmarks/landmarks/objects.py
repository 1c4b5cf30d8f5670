"""Landmarks that are not faces, at the defaults: a mouse at every heading, and fly wings."""

import csv
import dataclasses
import time

import jax
import numpy as np

import jaxdescent as jd
from benchmarks import common
from jaxdescent import landmarks


def mouse(folder):
    """The training and the test frames, with the boxes of `split.csv`."""
    data = jd.io.read_annotations(folder / "labeled-data" / "m4s1" / "CollectedData_Pranav.csv")
    with (folder / "split.csv").open() as file:
        rows = {row[0].rpartition("/")[2]: row[1:] for row in csv.reader(file)}
    split = np.array([rows[path.name] for path in data.images.paths])
    return data, split[:, 0] == "test", split[:, 1:].astype(float)


def trial(name, data, test, boxes, flags):
    """`boxes` of None stands for the whole photo."""
    preset = landmarks.PRESETS["default"]
    if flags.quick:
        preset = dataclasses.replace(preset, patch_sizes=(0.39, 0.25), patches=12, starts=6)
    start = time.perf_counter()
    model = landmarks.train(
        data[~test].images,
        data[~test].shapes,
        landmarks.whole_photo if boxes is None else boxes[~test],
        key=jax.random.key(0),
        preset=preset,
    )
    training, images = time.perf_counter() - start, list(data[test].images)
    boxes = np.vstack([*map(landmarks.whole_photo, images)]) if boxes is None else boxes[test]
    model.predict(images[0], boxes[0])
    found, seconds = common.timed(model.predict, images, boxes, repeats=1)
    errors = landmarks.error(found.points, data[test].shapes, 1)
    worst = errors.argmax()
    axes = jd.study.plot_landmarks(
        images[worst], found.points[worst], truth=data[test].shapes[worst]
    )
    axes.figure.savefig(flags.output / f"landmarks_{name.replace(',', '').replace(' ', '_')}.png")
    pixels = [f"{value:.2f} px" for value in (errors.mean(), np.median(errors), errors.max())]
    times = f"{1e3 * seconds / len(images):.0f} ms", f"{training:.0f} s"
    return [name, f"{(~test).sum()} + {test.sum()}", *pixels, model.stages, model.starts, *times]


def main(flags):
    folder = common.data_dir() / "objects"
    flags.output.mkdir(parents=True, exist_ok=True)
    frames, test, boxes = mouse(folder / "dlc_openfield")
    wings = jd.io.read_annotations(folder / "fly_wings" / "tps-example.tps")
    trials = [
        ("Mouse, given boxes", frames, test, boxes),
        ("Mouse, whole photo", frames, test, None),
        ("Wings, whole photo", wings, np.arange(len(wings)) % 5 == 0, None),
    ]
    rows = [trial(*one, flags) for one in trials[: 1 if flags.quick else None]]
    header = ["Trial", "Photos", "Mean error", "Median", "Worst", "Stages", "Starts"]
    common.print_table([*header, "A photo", "Training"], rows)


if __name__ == "__main__":
    main(common.parser(__doc__).parse_args())
