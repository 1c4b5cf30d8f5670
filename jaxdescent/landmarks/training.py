"""Training a landmark model."""

import dataclasses
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxdescent.landmarks.completion import completed
from jaxdescent.landmarks.dataset import Progress, read_photos, useful_zooms
from jaxdescent.landmarks.design import design_for
from jaxdescent.landmarks.detector import detect_faces, whole_photo
from jaxdescent.landmarks.geometry import to_points
from jaxdescent.landmarks.labels import Labelled, check_labels
from jaxdescent.landmarks.model import Model
from jaxdescent.landmarks.profiles import with_profiles
from jaxdescent.landmarks.regions import CARRY, Course, RegionTrainer, StageReport
from jaxdescent.landmarks.settings import Settings, as_settings
from jaxdescent.runtime import checks
from jaxdescent.runtime.sharding import flat_mesh


def train(
    images: Iterable[Any],
    shapes: Any,
    boxes: Any,
    *,
    key: PRNGKeyArray,
    preset: str | Settings = "default",
    mirror: Literal["auto"] | Sequence[int] | None = "auto",
    tracking: Literal["sdm", "global"] | None = None,
    box_kind: str | None = None,
    validation: tuple[Any, Any, Any] | None = None,
    progress: Progress | None = None,
    on_stage: Callable[[Model, StageReport], object] | None = None,
    resume: Model | None = None,
    mesh: Mesh | None = None,
) -> Model:
    """Learn to find landmarks by supervised descent (Xiong and De la Torre, 2013, section 3).

    From the mean shape placed by a box, stage k moves the points by Δx = bₖ − Rₖ·φ(x), where φ
    describes patches around them. Each stage is a ridge regression on the errors that are left.

    Where the labels show several views, each gets a mean shape and a cascade; where they show
    many headings, places or sizes, `predict` will try several starts. Held-out photos decide
    which stages are kept, and how fine they go.

    Args:
        images: Pictures of any size, one for each shape. They are read once, in order, and only
            small crops are kept, so a generator or a lazy sequence will do.
        shapes: The (x, y) points of each object. A NaN or masked point is not labelled.
        boxes: The (x0, y0, x1, y1) of each, of the kind that `predict` will get, or NaN where
            there is none; or a detector, `boxes(image)`; or None for the shapes' own bounds.
            With `whole_photo` as the detector, `predict` will need no box.
        key: The random key of the starts.
        preset: `"default"`, `"fast"`, or `Settings`.
        mirror: The point that each becomes in a mirror image, to train on those too. `"auto"`
            finds this map if the mean shape is symmetric, or if the object comes in both hands.
            None turns mirroring off.
        tracking: Also learn a cascade for the motion between frames: plain `"sdm"`, or `"global"`
            with maps for each view (Xiong and De la Torre, 2015, section 3.3). For frontal faces
            with the points of 300-W, it also renders the profiles that those views need.
        box_kind: A name for the boxes, which the model records. `"detector"` means those of
            `detect_faces`. By default it is that, `"photo"`, `"custom detector"`, `"bounds"` or
            `"given"`.
        validation: `(images, shapes, boxes)` that are only measured.
        progress: Called often, as `progress(task, done, total)`.
        on_stage: Called after each new stage, as `on_stage(model, report)`. The model can be saved.
        resume: Such a model, from the same data, key and settings. Its stages are kept. A
            finished one can be given `tracking` in this way.
        mesh: Devices that share the work on each chunk of photos.
    """
    settings, mesh, seed = as_settings(preset), flat_mesh(mesh), checks.seed_of(key)
    if tracking is not None:
        checks.check_choice("tracking", tracking, ("sdm", "global"))
    if box_kind is not None and not isinstance(box_kind, str):
        raise TypeError(f"box_kind must be a string, not {box_kind!r}")
    if resume is not None and not isinstance(resume, Model):
        raise TypeError(f"resume must be a landmark model, not {type(resume).__name__}")
    checks.check_function("progress", progress, "(task, done, total)")
    checks.check_function("on_stage", on_stage, "(model, report)")
    progress = progress or (lambda task, done, total: None)
    labelled = check_labels(images, shapes, boxes)
    held_out = _check_validation(validation, labelled)
    design, labelled = design_for(labelled, mirror, tracking)

    frames, unit_contrast = design.frames(design.complete), not callable(settings.features)
    reading = useful_zooms(frames.turn[:, 0]), unit_contrast, progress
    photos = read_photos(labelled, design.complete, frames, *reading)
    photos = photos._replace(samples=photos.samples.with_mirror_images(design.order))
    model = Model(
        mean_shape=jnp.asarray(to_points(design.views[0].mean).astype(np.float32)),
        box_kind=box_kind or _box_kind(boxes),
        mirror=None if design.order is None else tuple(design.order.tolist()),
        tracking=tracking,
        finished=False,
        _carry=CARRY,
        _recipe=_recipe(photos.checksum, seed, settings, design.order),
    )
    if resume is not None:
        model = _resumed(model, resume)
    measured = None
    if held_out is not None:
        complete = completed(np.r_[design.complete, held_out.shapes])[len(design.complete) :]
        measured = read_photos(held_out, complete, design.frames(complete), *reading).samples
    pixels = float(np.median(frames.turn))
    course = Course(design, photos, measured, pixels, settings, seed, mesh, progress)
    for model_so_far, report in _finish(model, course):
        model = model_so_far
        if on_stage is not None:
            on_stage(model, report)
    return dataclasses.replace(model, finished=True)


def _resumed(fresh: Model, resume: Model) -> Model:
    if resume._placement is not None:
        raise ValueError(
            "resume is from an earlier release, which trained its stages in another way. It still "
            "predicts, but cannot be trained further; leave it out to start afresh"
        )
    other_tracking = resume._tracking_regions and resume.tracking != fresh.tracking
    if resume._recipe != fresh._recipe or other_tracking:
        raise ValueError(
            "resume was trained with other data, settings or key; leave it out to start afresh"
        )
    finished = resume.finished and resume.tracking == fresh.tracking
    return dataclasses.replace(resume, tracking=fresh.tracking, finished=finished)


def _finish(model: Model, course: Course) -> Iterator[tuple[Model, StageReport]]:
    """The model after each stage that it still lacks."""
    for field, tracking in ("_regions", False), ("_tracking_regions", True):
        if tracking and model.tracking == "global" and not model.finished:
            course = with_profiles(course)
        views = course.design.tracking_views if tracking else course.design.views
        for index in range(len(views)):
            regions = getattr(model, field)
            begun = regions[index] if index < len(regions) else None
            if begun is not None and begun.judge is not None:
                continue
            last = index + 1 == len(views) and tracking == bool(model.tracking)
            trainer = RegionTrainer(course, index, tracking)
            for region, checkpoint, report in trainer.steps(begun, model._checkpoint):
                changes = {field: (*regions[:index], region), "_checkpoint": checkpoint}
                model = dataclasses.replace(model, finished=last and checkpoint is None, **changes)
                yield model, report


def _check_validation(validation: Any, training: Labelled) -> Labelled | None:
    if validation is None:
        return None
    if not isinstance(validation, tuple | list) or len(validation) != 3:
        raise TypeError("validation must be a tuple (images, shapes, boxes)")
    held_out = check_labels(*validation, prefix="validation ")
    if (count := held_out.shapes.shape[1]) != training.shapes.shape[1]:
        raise ValueError(f"validation shapes have {count} points, not {training.shapes.shape[1]}")
    return held_out


def _box_kind(boxes: Any) -> str:
    if boxes is whole_photo:
        return "photo"
    if callable(boxes):
        return "detector" if boxes is detect_faces else "custom detector"
    return "bounds" if boxes is None else "given"


def _recipe(checksum: int, seed: list[int], settings: Settings, order: Any) -> str:
    design = [getattr(settings, field.name) for field in dataclasses.fields(settings)]
    plain = [None if callable(part) else np.asarray(part).tolist() for part in (*design, order)]
    return f"{zlib.crc32(repr((seed, plain)).encode(), checksum):08x}"
