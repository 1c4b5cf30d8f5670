"""`jaxdescent landmarks train`."""

import argparse
import dataclasses
import re
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxdescent import io, landmarks
from jaxdescent.cli.cores import in_threads, mesh_of_all_devices
from jaxdescent.cli.landmarks.inputs import given_boxes, read_data, read_mesh
from jaxdescent.cli.landmarks.outputs import annotation_files
from jaxdescent.cli.messages import counted, progress_bar, say
from jaxdescent.cli.overwriting import check_outputs
from jaxdescent.io.models import load, save

_COPIES = 2


def run(options: argparse.Namespace) -> None:
    if options.preset not in landmarks.PRESETS:
        names = " or ".join(landmarks.PRESETS)
        raise ValueError(f"--preset must be {names}, not {options.preset!r}")
    mesh = mesh_of_all_devices()  # before anything starts JAX
    data = read_data(options.data, options)
    held_out = read_data(options.validation, options) if options.validation else None
    inputs = [*annotation_files([*options.data, *(options.validation or [])]), *data.images.paths]
    inputs += [options.turn] if options.turn else []
    if not _is_model(options.output):
        check_outputs([options.output], inputs, options.force)
    checkpoint = options.output.with_name(f"{options.output.name}.checkpoint")
    check_outputs([checkpoint], [], force=True)
    resume = None if options.restart else _read_checkpoint(checkpoint)
    if options.hold_out:
        data, held_out = _split(data, options.hold_out, options.seed)
    kind, key = options.boxes or _usual_kind(data, options.data), jax.random.key(options.seed)
    face = read_mesh(options.turn) if options.turn else None
    labelled = data.images, data.shapes, _boxes(data, kind, ahead=face is None)
    validation = (held_out.images, held_out.shapes, _boxes(held_out, kind)) if held_out else None

    opening = (
        f"Training on {counted(len(data), 'shape')} of {data.shapes.shape[1]} points"
        + (f" and {counted(_COPIES * len(data), 'turned face')}" if options.turn else "")
        + (f", validating on {len(held_out):,}" if held_out else "")
        + (f", resuming from {checkpoint}" if resume else "")
        + ". Errors are shares of the box's side."
    )
    reporter = _Reporter(opening)

    def on_stage(model: landmarks.Model, report: landmarks.StageReport) -> None:
        if not model.finished:
            save(checkpoint, model)
        reporter.stage(report)

    per_photo = 1
    try:
        if face is not None:
            labelled = landmarks.with_turned_faces(*labelled, face, key=key, copies=_COPIES)
            per_photo += _COPIES
        model = _saying_warnings(
            landmarks.train,
            *labelled,
            key=key,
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
        message = _in_terms_of_files(str(error), data, per_photo, held_out, checkpoint)
        raise ValueError(message) from None
    except KeyboardInterrupt:
        if checkpoint.exists():
            say(f"Finished stages are kept in {checkpoint}; the same command resumes there.")
        raise
    finally:
        reporter.bar.close()
    save(options.output, dataclasses.replace(model, point_names=data.names and tuple(data.names)))
    checkpoint.unlink(missing_ok=True)
    size = options.output.stat().st_size / 1e6
    search = (
        f"; {counted(model.views, 'view')}, {model.starts:,} starts" if model.starts > 1 else ""
    )
    say(f"Wrote {options.output} ({size:.1f} MB; boxes: {model.box_kind}{search}).")


def _saying_warnings(function: Any, *arguments: Any, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_: say(f"Warning: {message}.")
        return function(*arguments, **options)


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


def _usual_kind(data: io.Annotations, paths: list[Path]) -> str:
    if data.has_box.any():
        return "given"
    # Users of TPS and DeepLabCut have no boxes for new photos either.
    boxless = data.names is not None or any(path.suffix.lower() == ".tps" for path in paths)
    return "photo" if boxless and len(set(data.images.paths)) == len(data) else "bounds"


def _boxes(data: io.Annotations, kind: str, ahead: bool = True) -> Any:
    if kind == "given":
        return given_boxes(data)
    if kind == "bounds":
        return None
    if kind == "photo":
        return landmarks.whole_photo
    if not ahead:
        return landmarks.detect_faces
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
    message: str,
    data: io.Annotations,
    per_photo: int,
    held_out: io.Annotations | None,
    checkpoint: Path,
) -> str:
    """The library speaks of arguments and indices, where this user has files and options."""
    if message.startswith("resume "):
        return f"{checkpoint} is from other data or settings; add --restart to start afresh"
    if sample := re.search(r"(validation )?(?:images|shapes|boxes)\[(\d+)\]", message):
        source, step = (held_out, 1) if sample[1] and held_out else (data, per_photo)
        return f"{source.images.paths[int(sample[2]) // step]}: {message}"
    if message.startswith("vertices "):
        return "--turn needs the 68 points of 300-W and MediaPipe's 468 vertices"
    return message
