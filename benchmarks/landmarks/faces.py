"""Face landmarks beside dlib's shape predictor, trained on the same photos; then tracking."""

import dataclasses
import time

import dlib
import jax
import numpy as np

import jaxdescent as jd
from benchmarks import common
from benchmarks.landmarks import sequences
from benchmarks.landmarks.models import cache_folder, grey, rectangle, trained
from jaxdescent import landmarks

PRESETS = ("default", "fast")
TRACKERS = ("default", "Global SDM")


class Dlib:
    def __init__(self, path):
        self.predictor = dlib.shape_predictor(str(path))

    def predict(self, images, boxes):
        shapes = map(self.predictor, images, map(rectangle, boxes))
        points = [[(point.x, point.y) for point in shape.parts()] for shape in shapes]
        return landmarks.Prediction(np.array(points, float), None, boxes)


def percent(errors):
    return f"{100 * np.mean(errors):.2f}%"


def time_passes(passes, rounds):
    """Seconds for each pass in each round. They take turns, to meet the same disturbances."""
    seconds = {name: [] for name in passes}
    for _ in range(rounds + 1):
        for name, run in passes.items():
            seconds[name].append(common.timed(run, repeats=1)[1])
    return {name: np.array(times[1:]) for name, times in seconds.items()}


def compare_with_dlib(models, files, costs, images, test, flags):
    def one_by_one(model):
        for image, box in zip(images, test.boxes, strict=True):
            model.predict(image, box).points.block_until_ready()

    first = {}
    for name in PRESETS:
        first[name] = common.timed(models[name].predict, images[0], test.boxes[0], repeats=1)[1]
    rectangles = [rectangle(box) for box in test.boxes]
    passes = {"dlib": lambda: all(map(models["dlib"].predictor, images, rectangles))}
    for name in PRESETS:
        passes[name] = lambda name=name: one_by_one(models[name])
        passes[name, "batch"] = lambda name=name: models[name].predict(images, test.boxes)
    seconds = time_passes(passes, 2 if flags.quick else 15)

    def per_face(name):
        if name not in seconds:
            return ""
        ratio = np.median(seconds[name] / seconds["dlib"])
        return f"{1e3 * np.median(seconds[name]) / len(images):.2f} ms ({ratio:.2f}×)"

    errors = {
        name: landmarks.error(models[name].predict(images, test.boxes).points, test.shapes)
        for name in ("dlib", *PRESETS)
    }
    header = ["Model", "Error", "Over 8%", "A face (× dlib)", "In a batch", "First call"]
    common.print_table(
        [*header, "Training", "Memory", "File"],
        [
            [
                name,
                percent(errors[name]),
                f"{landmarks.failure_rate(errors[name]):.1%}",
                per_face(name),
                per_face((name, "batch")),
                f"{first[name]:.1f} s" if name in first else "",
                f"{costs[name]['seconds']:.0f} s",
                f"{costs[name]['bytes'] / 1e9:.1f} GB",
                f"{files[name].stat().st_size / 1e6:.1f} MB",
            ]
            for name in errors
        ],
    )
    best = {name: 1e3 * seconds[name].min() / len(images) for name in ("dlib", *PRESETS)}
    print("Quickest pass:", ", ".join(f"{name} {ms:.2f} ms" for name, ms in best.items()), "\n")
    jd.study.plot_error_curve(errors).figure.savefig(flags.output / "landmarks_errors.png")


def show_stages(models, images, test):
    rows = []
    for name in PRESETS:
        (region,) = models[name]._regions
        cut = [
            dataclasses.replace(
                models[name], _regions=(dataclasses.replace(region, stages=stages),)
            )
            for stages in (region.stages[:count] for count in range(len(region.stages) + 1))
        ]
        points = [model.predict(images, test.boxes).points for model in cut]
        rows.append([name, " → ".join(percent(landmarks.error(p, test.shapes)) for p in points)])
    common.print_table(["Model", "Error at the start and after each stage"], rows)


def show_other_boxes(models, images, test, detected):
    centres, sides = (
        (test.boxes[:, :2] + test.boxes[:, 2:]) / 2,
        np.diff(test.boxes.reshape(-1, 2, 2), axis=1)[:, 0],
    )
    angles = 2.4 * np.arange(len(images))
    shifts = sides * np.c_[np.cos(angles), np.sin(angles)]
    tall = np.sqrt(sides.prod(axis=1, keepdims=True)) * np.sqrt([0.8, 1.25])
    kinds = {
        "given": test.boxes,
        "shifted 5%": test.boxes + 0.05 * np.tile(shifts, 2),
        "shifted 15%": test.boxes + 0.15 * np.tile(shifts, 2),
        "4:5, same area": np.c_[centres - tall / 2, centres + tall / 2],
        "4:5, same width": np.c_[centres - sides * [0.5, 0.625], centres + sides * [0.5, 0.625]],
    }
    names = ("dlib", *PRESETS)
    rows = []
    for kind, boxes in kinds.items():
        points = [models[name].predict(images, boxes).points for name in names]
        rows.append([kind, *(percent(landmarks.error(p, test.shapes)) for p in points)])

    # A photo may show several faces; the labelled one is that nearest the given box.
    gaps = [
        np.abs(boxes - box).max(axis=1) / side.mean()
        for boxes, box, side in zip(detected, test.boxes, sides, strict=True)
    ]
    found = [i for i, gap in enumerate(gaps) if (gap < 0.5).any()]
    boxes = np.array([detected[i][gaps[i].argmin()] for i in found])
    photos, truth = [images[i] for i in found], test.shapes[found]
    points = [models[name].predict(photos, boxes).points for name in names]
    row = [percent(landmarks.error(p, truth)) for p in points]
    rows.append([f"`detect_faces` ({len(found)} of {len(images)} found)", *row])
    again = [
        [
            models[name].predict(photo, detector=lambda _, box=box: box).points[0]
            for photo, box in zip(photos, boxes, strict=True)
        ]
        for name in PRESETS
    ]
    row = [percent(landmarks.error(p, truth)) for p in again]
    rows.append(["the same, refined, as by `predict(image)`", "", *row])
    common.print_table(["Boxes", *names], rows)


def track_paths(models, images, test, flags):
    names, length = TRACKERS, 12 if flags.quick else 60
    photos = range(0, len(images), len(images) // (1 if flags.quick else 12))[:12]
    rows, overall = [], {name: [] for name in names}
    for path in sequences.PATHS[-1:] if flags.quick else sequences.PATHS:
        errors, ends, ghosts = ({name: [] for name in names} for _ in range(3))
        for i in photos:
            frames, truth, box = sequences.sequence(
                path, images[i], test.shapes[i], test.boxes[i], length
            )
            share = sequences.share_in_frame(truth)
            for name in names:
                results = list(landmarks.track(models[name], frames, box=box))
                points = np.array([result.points for result in results])
                error = landmarks.error(points, truth, "face_length", rms=True)
                errors[name].extend(error[share == 1])
                ends[name].append(error[-1] < sequences.HELD)
                ghosts[name].extend(np.isfinite(error[share == 0]))
        row = [path]
        for name in names:
            overall[name] += errors[name]
            row += [f"{landmarks.histogram_score(errors[name]):.3f}"]
            lost = np.isinf(errors[name])
            astray = ~lost & (np.array(errors[name]) >= sequences.HELD)
            row += [f"{lost.mean():.1%}", f"{astray.mean():.1%}"]
            row += [f"{sum(ends[name])} of {len(photos)}"]
            if ghosts[name]:
                print(
                    f"{name} saw a face in {sum(ghosts[name])} of {len(ghosts[name])} empty frames"
                )
        rows.append(row)
    scores = [f"{landmarks.histogram_score(overall[name]):.3f}" for name in names]
    rows.append(["all", scores[0], "", "", "", scores[1], "", "", ""])
    columns = ["Lost", "Astray", "Held at the end"]
    common.print_table(["Path", "Default score", *columns, "Global SDM score", *columns], rows)
    axes = jd.study.plot_error_histogram({name: np.array(overall[name]) for name in names})
    axes.figure.savefig(flags.output / "landmarks_tracking.png")


def track_video(models, video, flags):
    frames = list(jd.io.read_video(video))[: 20 if flags.quick else None]
    rows = []
    for name in ("fast",) if flags.quick else (*PRESETS, "Global SDM"):
        results, seconds = common.timed(
            lambda name=name: list(landmarks.track(models[name], frames)), repeats=3
        )
        held = f"{sum(not result.lost for result in results)} of {len(frames)}"
        least = f"{min(result.confidence for result in results):.2f}"
        detections = sum(result.detected for result in results)
        rows.append([name, held, detections, least, f"{len(frames) / seconds:.0f}"])
        drawn = [jd.io.draw_points(f, r.points) for f, r in zip(frames, results, strict=True)]
        sheet = np.hstack(drawn[:: len(drawn) // 8][:8])
        jd.io.write_image(flags.output / f"landmarks_video_{name.replace(' ', '_')}.jpg", sheet)
    header = [video.name, "Frames held", "Detections", "Least confidence", "Frames a second"]
    common.print_table(header, rows)


def main(folder, flags):
    faces = common.data_dir() / "faces"
    flags.output.mkdir(parents=True, exist_ok=True)
    files, costs = {}, {}
    for name in ("dlib", *PRESETS, "Global SDM"):
        files[name], costs[name] = trained(name, faces, folder, flags.quick)
    models = {name: (Dlib if name == "dlib" else jd.load)(path) for name, path in files.items()}
    test = jd.io.read_annotations(faces / "lfpw_test")
    test = test[:8] if flags.quick else test
    images = [grey(image) for image in test.images]
    print(f"\n{len(images)} photos, JAX {jax.__version__}, dlib {dlib.__version__}")
    print("Error is the mean distance of 68 points, over that between the pupils.\n")
    start = time.perf_counter()
    compare_with_dlib(models, files, costs, images, test, flags)
    track_video(models, faces / "expressions.mp4", flags)
    show_stages(models, images, test)
    show_other_boxes(models, images, test, [landmarks.detect_faces(image) for image in images])
    track_paths(models, images, test, flags)
    print(f"Testing took {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    with cache_folder(__doc__) as (cache, arguments):
        main(cache, arguments)
