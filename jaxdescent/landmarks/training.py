"""Training a landmark model, stage by stage."""

import dataclasses
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxdescent.landmarks import fitting, starts
from jaxdescent.landmarks.dataset import Labelled, Progress, Views, check_labels, read_views
from jaxdescent.landmarks.detector import detect_faces
from jaxdescent.landmarks.geometry import frame_of_box, frame_of_labelled, to_points
from jaxdescent.landmarks.mean_shape import Mean, mirror_map, procrustes_mean
from jaxdescent.landmarks.model import Model
from jaxdescent.landmarks.settings import Settings, as_settings
from jaxdescent.landmarks.stages import Stage
from jaxdescent.landmarks.starts import Estimates
from jaxdescent.landmarks.sweeps import Sweeper
from jaxdescent.runtime import checks
from jaxdescent.runtime.sharding import flat_mesh

_USUAL_STARTS, _FEWEST_SAMPLES = 6, 4000

# A frame starts halfway between the last one's shape and the mean fitted to that. From the shape
# itself errors would build up, and Global SDM's hint would be zero.
_CARRY = 0.5


class StageReport(NamedTuple):
    """How training stands after a stage. Errors are mean distances over the usual box's side.

    Attributes:
        name: Such as "stage 2 of 7" or "tracking stage 1 of 7".
        training_error: From the Monte Carlo starts, which are harder than real ones.
        validation_error: From the validation boxes, or simulated motion; None without them.
    """

    name: str
    training_error: float
    validation_error: float | None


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

    Args:
        images: Pictures of any size, one for each shape. They are read once, in order, and only a
            crop of 87 kB is kept of each, so a generator or a lazy sequence will do.
        shapes: The (x, y) points of each object. NaN marks a point that is not labelled.
        boxes: The (x0, y0, x1, y1) of each, of the kind that `predict` will get, or NaN where
            there is none; or a detector, `boxes(image)`; or None for the shapes' own bounds.
        key: The random key of the starts.
        preset: `"default"`, `"fast"`, or `Settings`.
        mirror: The point that each becomes in a mirror image, to train on those too. `"auto"`
            finds this map if the mean shape is symmetric; None turns mirroring off.
        tracking: Also learn a cascade for the motion between frames: plain `"sdm"`, or `"global"`
            with eight regions (Xiong and De la Torre, 2015, section 3.3).
        box_kind: A name for the boxes, which the model records. `"detector"` means those of
            `detect_faces`. By default it is that, `"custom detector"`, `"bounds"` or `"given"`.
        validation: `(images, shapes, boxes)` that are only measured.
        progress: Called often, as `progress(task, done, total)`.
        on_stage: Called after each new stage, as `on_stage(model, report)`. The model can be saved.
        resume: Such a model, from the same data, key and settings. Its stages are kept.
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
    mean, order = _mean_and_mirror(labelled, mirror)

    views, checksum = read_views(labelled, mean, progress)
    views = views if order is None else views.with_mirror_images(order)
    # Shuffled, so that the first chunk can speak for all.
    views = views.take(np.random.default_rng(seed).permutation(len(views)))
    place = starts.placement(views, mean)
    model = Model(
        mean_shape=jnp.asarray(to_points(mean), jnp.float32),
        _placement=jnp.asarray(place, jnp.float32),
        _stages=(),
        _tracking_stages=(),
        _judge=None,
        box_kind=box_kind or _box_kind(boxes),
        mirror=None if order is None else tuple(order.tolist()),
        tracking=tracking,
        finished=False,
        _carry=_CARRY,
        _recipe=_recipe(checksum, seed, settings, order, tracking),
    )
    if resume is not None:
        if resume._recipe != model._recipe:
            raise ValueError(
                "resume was trained with other data, settings or key; leave it out to start afresh"
            )
        model = resume
    sweepers = [Sweeper(views, mean, mesh)]
    if held_out is not None:
        sweepers.append(Sweeper(_boxed(read_views(held_out, mean, progress)[0]), mean, mesh))
    run = _Run(sweepers, settings, place, seed, progress)
    for model_so_far, report in run.finish(model):
        model = model_so_far
        if on_stage is not None:
            on_stage(model, report)
    return model


@dataclasses.dataclass(frozen=True)
class _Run:
    sweepers: list[Sweeper]  # for training, then any for validation
    settings: Settings
    place: np.ndarray
    seed: list[int]
    progress: Progress

    def finish(self, model: Model) -> Iterator[tuple[Model, StageReport]]:
        """The model after each stage that it still lacks."""
        (training, *held_out), settings = self.sweepers, self.settings
        views, mean = training.views, training.mean
        count = settings.starts or max(_USUAL_STARTS, -(-_FEWEST_SAMPLES // len(views)))

        # Each part has its own random numbers, so that a resumed run can skip those that are done.
        random = np.random.default_rng([*self.seed, 1])
        estimates = [starts.around_boxes(views, mean, self.place, count, random)]
        estimates += [starts.at_boxes(other.views, mean, self.place) for other in held_out]
        for stages, report in self._cascade("stage", model._stages, estimates, False, random):
            model = dataclasses.replace(model, _stages=stages)
            if len(stages) == settings.stages:
                self.progress("confidence", 0, 1)
                judge = fitting.fit_judge(training, stages, self.place, settings, random)
                model = dataclasses.replace(model, _judge=judge, finished=model.tracking is None)
                self.progress("confidence", 1, 1)
            yield model, report
        if model.tracking is None:
            return

        estimates = []
        for index, sweeper in enumerate(self.sweepers):
            random = np.random.default_rng([*self.seed, 2, index])
            copies = 1 if index else count
            estimates.append(
                starts.after_motion(
                    sweeper.views, mean, settings.motion, model._carry, copies, random
                )
            )
        random, done = np.random.default_rng([*self.seed, 3]), model._tracking_stages
        regional = model.tracking == "global"
        # Noise that does no harm in one photo shows as jitter in a video.
        samples = settings.samples + (0 if callable(settings.features) else 2)
        finer = dataclasses.replace(settings, samples=samples, ridge=1.5 * settings.ridge)
        steadier = dataclasses.replace(self, settings=finer)
        for stages, report in steadier._cascade(
            "tracking stage", done, estimates, regional, random
        ):
            finished = len(stages) == settings.stages
            yield dataclasses.replace(model, _tracking_stages=stages, finished=finished), report

    def _cascade(
        self,
        title: str,
        stages: tuple[Stage, ...],
        estimates: list[Estimates],
        regional: bool,
        random: np.random.Generator,
    ) -> Iterator[tuple[tuple[Stage, ...], StageReport]]:
        training, settings, kept = self.sweepers[0], self.settings, len(stages)
        if kept == settings.stages:
            return
        patches = np.broadcast_to(settings.patches, settings.stages)
        for index, size in enumerate(settings.patch_sizes):
            name = f"{title} {index + 1} of {settings.stages}"

            def progress(done: int, name: str = name) -> None:
                self.progress(name, done, len(training.views))

            if index >= kept:
                progress(0)
                describer = fitting.describer_for(settings, training.mean, patches[index], size)
                stages += (
                    fitting.fit_stage(
                        training, estimates[0], describer, settings, regional, progress
                    ),
                )
            pairs = zip(self.sweepers, estimates, strict=True)
            estimates = [sweeper.advance(stages[index], own) for sweeper, own in pairs]
            if index >= kept:
                pairs = zip(self.sweepers, estimates, strict=True)
                errors = [float(s.errors(own).mean() * self.place[0]) for s, own in pairs]
                yield stages, StageReport(name, errors[0], errors[1] if errors[1:] else None)
            shaken = starts.shaken(training.views, training.mean, estimates[0].shapes, random)
            estimates[0] = estimates[0]._replace(shapes=shaken)


def _check_validation(validation: Any, training: Labelled) -> Labelled | None:
    if validation is None:
        return None
    if not isinstance(validation, tuple | list) or len(validation) != 3:
        raise TypeError("validation must be a tuple (images, shapes, boxes)")
    held_out = check_labels(*validation, prefix="validation ")
    if (count := held_out.shapes.shape[1]) != training.shapes.shape[1]:
        raise ValueError(f"validation shapes have {count} points, not {training.shapes.shape[1]}")
    return held_out


def _mean_and_mirror(labelled: Labelled, mirror: Any) -> tuple[Mean, np.ndarray | None]:
    shapes = labelled.shapes
    mean = procrustes_mean(shapes)
    if (order := mirror_map(mirror, mean)) is not None:
        mean = procrustes_mean(np.r_[shapes, -shapes[:, order].conj()])
    if not callable(labelled.boxes):
        # A few points in a large box, such as a face's eyes, need patches that suit the box.
        ratios = frame_of_box(labelled.boxes).turn / np.abs(frame_of_labelled(mean, shapes).turn)
        mean = mean / np.median(np.r_[ratios[~np.isnan(ratios)], 1]).clip(min=1)
    return mean, order


def _boxed(views: Views) -> Views:
    return views.take(np.flatnonzero(~np.isnan(views.box.centre + views.box.turn)))


def _box_kind(boxes: Any) -> str:
    if callable(boxes):
        return "detector" if boxes is detect_faces else "custom detector"
    return "bounds" if boxes is None else "given"


def _recipe(checksum: int, seed: list[int], settings: Settings, order: Any, tracking: Any) -> str:
    design = [getattr(settings, field.name) for field in dataclasses.fields(settings)]
    plain = [None if callable(part) else np.asarray(part).tolist() for part in (*design, order)]
    return f"{zlib.crc32(repr((seed, plain, tracking)).encode(), checksum):08x}"
