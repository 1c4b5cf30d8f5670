"""`jaxdescent landmarks train`."""

import argparse
import re
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdescent import io, landmarks
from jaxdescent.cli.cores import in_threads, mesh_of_all_devices
from jaxdescent.cli.landmarks.inputs import counted, given_boxes, progress_bar, read_data, say
from jaxdescent.cli.landmarks.outputs import annotation_files, check_outputs
from jaxdescent.io.models import load, save


def run(options: argparse.Namespace) -> None:
    if options.preset not in landmarks.PRESETS:
        names = " or ".join(landmarks.PRESETS)
        raise ValueError(f"--preset must be {names}, not {options.preset!r}")
    mesh = mesh_of_all_devices()  # before anything starts JAX
    data = read_data(options.data, options)
    held_out = read_data(options.validation, options) if options.validation else None
    inputs = [*annotation_files([*options.data, *(options.validation or [])]), *data.images.paths]
    if not _is_model(options.output):
        check_outputs([options.output], inputs, options.force)
    checkpoint = options.output.with_name(f"{options.output.name}.checkpoint")
    check_outputs([checkpoint], [], force=True)
    resume = None if options.restart else _read_checkpoint(checkpoint)
    if options.hold_out:
        data, held_out = _split(data, options.hold_out, options.seed)
    kind = options.boxes or ("given" if data.has_box.any() else "bounds")
    boxes = _boxes(data, kind)
    validation = (held_out.images, held_out.shapes, _boxes(held_out, kind)) if held_out else None

    opening = (
        f"Training on {counted(len(data), 'shape')} of {data.shapes.shape[1]} points"
        + (f", validating on {len(held_out):,}" if held_out else "")
        + (f", resuming from {checkpoint}" if resume else "")
        + ". Errors are shares of the box's side."
    )
    reporter = _Reporter(opening)

    def on_stage(model: landmarks.Model, report: landmarks.StageReport) -> None:
        if not model.finished:
            save(checkpoint, model)
        reporter.stage(report)

    try:
        model = landmarks.train(
            data.images,
            data.shapes,
            boxes,
            key=jax.random.key(options.seed),
            preset=options.preset,
            mirror=options.mirror,
            tracking=options.tracking,
            box_kind=kind,
            validation=validation,
            progress=reporter.progress,
            on_stage=on_stage,
            resume=resume,
            mesh=mesh,
        )
    except ValueError as error:
        raise ValueError(_in_terms_of_files(str(error), data, held_out, checkpoint)) from None
    except KeyboardInterrupt:
        if checkpoint.exists():
            say(f"Finished stages are kept in {checkpoint}; the same command resumes there.")
        raise
    finally:
        reporter.bar.close()
    save(options.output, model)
    checkpoint.unlink(missing_ok=True)
    size = options.output.stat().st_size / 1e6
    say(f"Wrote {options.output} ({size:.1f} MB; boxes: {model.box_kind}).")


class _Reporter:
    """A bar for the task in hand, and a line for each finished stage."""

    def __init__(self, opening: str) -> None:
        self.bar = progress_bar(None, "photos")
        self._opening, self._task, self._started = opening, "", time.monotonic()

    def progress(self, task: str, done: int, total: int) -> None:
        # Held back until all is checked, so that a mistake gets its one line and no other.
        if self._opening and not task.startswith("reading"):
            say(self._opening)
            self._opening = ""
        if task != self._task:
            self._task = task
            self.bar.set_description(task, refresh=False)
            self.bar.reset(total)
        self.bar.update(done - self.bar.n)

    def stage(self, report: landmarks.StageReport) -> None:
        line = f"{report.name}: training error {report.training_error:.2%}"
        if report.validation_error is not None:
            line += f", validation error {report.validation_error:.2%}"
        say(f"{line} ({time.monotonic() - self._started:.0f} s)")


def _is_model(path: Path) -> bool:
    try:
        return isinstance(load(path), landmarks.Model)
    except (OSError, ValueError):
        return False


def _read_checkpoint(path: Path) -> landmarks.Model | None:
    if path.exists() and not _is_model(path):
        raise ValueError(f"{path} is not a sound checkpoint; add --restart to start afresh")
    return load(path) if path.exists() else None


def _boxes(data: io.Annotations, kind: str) -> Any:
    if kind == "given":
        return given_boxes(data)
    if kind == "bounds":
        return None
    # Training asks for each photo's boxes in order, so they can be sought ahead, on every core.
    found = in_threads(landmarks.detect_faces, data.images)
    return lambda _: next(found)[1]


def _split(data: io.Annotations, share: float, seed: int) -> tuple[io.Annotations, io.Annotations]:
    """Split by photo, so that no photo of several objects is on both sides."""
    photos = list(dict.fromkeys(data.images.paths))
    count = max(1, round(share * len(photos)))
    if count >= len(photos):
        raise ValueError(f"--hold-out {share} leaves none of {len(photos)} photos to train on")
    chosen = {photos[i] for i in np.random.default_rng(seed).permutation(len(photos))[:count]}
    held_out = np.array([photo in chosen for photo in data.images.paths])
    return data[~held_out], data[held_out]


def _in_terms_of_files(
    message: str, data: io.Annotations, held_out: io.Annotations | None, checkpoint: Path
) -> str:
    """The library speaks of arguments and indices, where this user has files and options."""
    if message.startswith("resume "):
        return f"{checkpoint} is from other data or settings; add --restart to start afresh"
    if sample := re.search(r"(validation )?(?:images|shapes|boxes)\[(\d+)\]", message):
        source = held_out if sample[1] and held_out else data
        return f"{source.images.paths[int(sample[2])]}: {message}"
    return message
