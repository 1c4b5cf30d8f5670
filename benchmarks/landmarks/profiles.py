"""Tracking from profile to profile: rendered sweeps of the test photos, and real footage."""

import itertools

import cv2
import numpy as np

import jaxdescent as jd
from benchmarks import common
from benchmarks.landmarks.models import cache_folder, face_mesh, trained
from benchmarks.landmarks.sequences import HELD
from jaxdescent import landmarks
from jaxdescent.landmarks.geometry import bounds

BANDS = (0, 15, 30, 45, 60, 75, 90)
TURN = slice(140, 191)  # the frames in which David is near profile


def sweep(image, shape, mesh, yaws):
    """Frames of a turning head that also drifts and rolls, the points, and the face's length."""
    renders, points = landmarks.turn_face(image, shape, mesh, yaws)
    random, frames, truth = np.random.default_rng(0), [], []
    for render, own, phase in zip(renders, points, np.radians(yaws), strict=True):
        matrix = cv2.getRotationMatrix2D((127.5, 127.5), 10 * np.sin(3 * phase), 1)
        matrix[:, 2] += 20 * np.sin(4 * phase), 10 * np.sin(6 * phase)
        frame = cv2.warpAffine(255 * render, matrix, (256, 256), borderMode=cv2.BORDER_REFLECT)
        frames.append(np.clip(frame + random.normal(0, 2, frame.shape), 0, 255).astype(np.uint8))
        truth.append(own @ matrix[:, :2].T + matrix[:, 2])
    front = points[np.abs(yaws).argmin()]
    return frames, np.array(truth), np.linalg.norm(front[[21, 22]].mean(axis=0) - front[57])


def track_sweeps(models, photos, mesh, yaws):
    """For each model the errors, by photo and yaw, which are infinite where it was lost."""
    errors, sheet = {name: [] for name in models}, []
    for image, shape in photos:
        frames, truth, length = sweep(image, shape, mesh, yaws)
        for name, model in models.items():
            tracked = landmarks.track(model, frames, box=bounds(truth[0]), detector=lambda _: [])
            points = np.array([frame.points for frame in tracked])
            errors[name].append(landmarks.error(points, truth, length))
        shown = np.linspace(0, len(yaws) - 1, 7).astype(int)
        sheet.append(np.hstack([jd.io.draw_points(frames[k], points[k]) for k in shown]))
    return {name: np.array(own) for name, own in errors.items()}, np.vstack(sheet[:5])


def print_by_yaw(errors, yaws):
    """A frame is held if it is not lost and is within 15%. Errors are over those that both hold."""
    held = {name: own < HELD for name, own in errors.items()}
    both, rows = held["SDM"] & held["Global SDM"], []
    for low, high in [*itertools.pairwise(BANDS), (45, 90)]:
        band = ((np.abs(yaws) > low) | (low == 0)) & (np.abs(yaws) <= high)
        means = [errors[name][:, band][both[:, band]].mean() for name in held]
        shares = [f"{own[:, band].mean():.1%}" for own in held.values()]
        gain = f"{1 - means[1] / means[0]:.0%}"
        rows.append([f"{low}° to {high}°", *(f"{mean:.2%}" for mean in means), gain, *shares])
    header = ["Yaw", "SDM", "Global SDM", "Less by", "SDM holds", "Global SDM holds"]
    common.print_table(header, rows)


def track_david(models, folder, flags):
    frames = list(
        itertools.islice(jd.io.read_video(folder / "david.mp4"), 8 if flags.quick else None)
    )
    boxes = np.loadtxt(folder / "boxes.csv", delimiter=",", skiprows=1)[: len(frames), 2:]
    rows = []
    for name, (model, path) in models.items():
        points = np.array([frame.points for frame in landmarks.track(model, frames, box=boxes[0])])
        centres = points.mean(axis=1)
        inside = ((centres >= boxes[:, :2]) & (centres <= boxes[:, 2:])).all(axis=1)
        astray = (~inside & ~np.isnan(centres[:, 0])).sum()
        counts = [f"{part.sum()} of {len(part)}" for part in (inside, inside[TURN])]
        rows.append([name, *counts, astray, f"{path.stat().st_size / 1e6:.1f} MB"])
        shown = np.linspace(0, len(frames) - 1, 24).astype(int)
        drawn = np.array([jd.io.draw_points(frames[k], points[k]) for k in shown])
        sheet = np.vstack([np.hstack(list(row)) for row in np.split(drawn, 4)])
        jd.io.write_image(flags.output / f"landmarks_david_{path.stem}.png", sheet)
    common.print_table(
        ["david", "Centre in the box", "In the turn", "Held elsewhere", "File"], rows
    )


def main(folder, flags):
    data = common.data_dir()
    flags.output.mkdir(parents=True, exist_ok=True)
    names = ["Global SDM", "SDM, turned", "Global SDM, turned"][2 if flags.quick else 0 :]
    files = {name: trained(name, data / "faces", folder, flags.quick)[0] for name in names}
    models = {name: (jd.load(path), path) for name, path in files.items()}
    test = jd.io.read_annotations(data / "faces" / "lfpw_test")[:: 112 if flags.quick else 4]
    yaws = np.linspace(-90, 90, 61)
    pair = {"SDM": models[names[-2:][0]][0], "Global SDM": models[names[-1]][0]}
    errors, sheet = track_sweeps(
        pair, zip(test.images, test.shapes, strict=True), face_mesh(), yaws
    )
    print(
        f"\nSweeps of {len(test)} test photos. They are rendered, as the training profiles are.\n"
    )
    print_by_yaw(errors, yaws)
    jd.io.write_image(flags.output / "landmarks_sweeps.png", sheet)
    track_david(models, data / "footage" / "david", flags)


if __name__ == "__main__":
    with cache_folder(__doc__) as (cache, arguments):
        main(cache, arguments)
