"""`jaxdescent landmarks track`."""

import argparse
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np

from jaxdescent import io, landmarks
from jaxdescent.cli.landmarks.inputs import checked_box, detector_for, load_model
from jaxdescent.cli.messages import counted, progress_bar, say
from jaxdescent.cli.overwriting import check_outputs
from jaxdescent.io.csv_writer import number_cells, point_columns
from jaxdescent.io.deeplabcut import deeplabcut_cells, deeplabcut_header
from jaxdescent.io.files import replacing
from jaxdescent.io.video import Video, video_codec


def run(options: argparse.Namespace) -> None:
    model, video = load_model(options.model), io.read_video(options.video)
    box = checked_box(options.box)
    if options.no_detector and box is None:
        raise ValueError("--no-detector needs --box, to find the object in the first frame")
    if options.output and options.output.suffix.lower() != ".csv":
        raise ValueError(f"{options.output}: points go to a .csv file; for a video, use --overlay")
    if options.overlay:
        video_codec(options.overlay)
    outputs = [path for path in (options.output, options.overlay) if path]
    check_outputs(outputs, [options.model, options.video], options.force)

    frames = _Frames(video)
    detector = (lambda _: []) if options.no_detector else detector_for(options)
    results = landmarks.track(
        model, frames, box=box, detector=detector, threshold=options.threshold
    )
    held = 0

    def recorded(file: TextIO) -> Iterator[landmarks.TrackedFrame]:
        nonlocal held
        print(*_header(model, options.format), sep="\n", file=file)
        for index, result in enumerate(results):
            print(index, _cells(result, options.format), sep=",", file=file)
            held += not result.lost
            yield result

    with _opened(options.output) as file:
        if options.overlay:
            drawn = (io.draw_points(frames.latest, result.points) for result in recorded(file))
            io.write_video(options.overlay, drawn, video.fps)
        else:
            deque(recorded(file), maxlen=0)
    if frames.damage:
        raise ValueError(f"{frames.damage}; the first {frames.count:,} were tracked and written")
    if not held:
        raise ValueError(
            f"nothing found in the {counted(frames.count, 'frame')} of {options.video}; "
            "try --box, --min-size or a lower --threshold"
        )
    say(f"Held the object in {held:,} of {counted(frames.count, 'frame')}.")


def _header(model: landmarks.Model, layout: str) -> list[str]:
    if layout == "csv":
        return [",".join(["frame", "lost", "confidence", *point_columns(model.num_points)])]
    names = model.point_names or [f"bodypart{k + 1}" for k in range(model.num_points)]
    return deeplabcut_header("jaxdescent", names, likelihood=True)


def _cells(result: landmarks.TrackedFrame, layout: str) -> str:
    if layout == "csv":
        return f"{int(result.lost)},{number_cells([result.confidence, *result.points.ravel()])}"
    return deeplabcut_cells(result.points, result.confidence)


class _Frames:
    """A video that ends early where it is damaged, so that the frames before are not lost."""

    def __init__(self, video: Video) -> None:
        self._video = video
        self.latest, self.count = np.empty(0), 0
        self.damage: ValueError | None = None

    def __iter__(self) -> Iterator[np.ndarray]:
        try:
            for frame in progress_bar(iter(self._video), "frames", self._video.n_frames):
                self.latest, self.count = frame, self.count + 1
                yield frame
        except ValueError as error:
            if not self.count:
                raise
            self.damage = error


@contextmanager
def _opened(path: Path | None) -> Iterator[TextIO]:
    if path is None:
        yield sys.stdout
    else:
        with replacing(path) as temporary, temporary.open("w", encoding="ascii") as file:
            yield file
