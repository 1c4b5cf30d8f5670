"""Training one region's cascade, stage by stage, for as long as the held-out error falls."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxdescent.landmarks import degrading, starts
from jaxdescent.landmarks.confidence import fit_judge
from jaxdescent.landmarks.crops import OBJECT_PIXELS
from jaxdescent.landmarks.dataset import Photos, Progress, Samples
from jaxdescent.landmarks.design import Design
from jaxdescent.landmarks.fitting import describer_for, fit_stage, held_out
from jaxdescent.landmarks.geometry import procrustes_distance, to_complex, to_points
from jaxdescent.landmarks.model import Checkpoint
from jaxdescent.landmarks.placements import find_placements
from jaxdescent.landmarks.settings import Settings, completed_settings
from jaxdescent.landmarks.stages import Region, Stage
from jaxdescent.landmarks.starts import Estimates, Random, Shapes
from jaxdescent.landmarks.sweeps import Sweeper

_USUAL_STARTS, _TRACKING_STARTS, _FEWEST_SAMPLES = 12, 6, 4000
# Each finer stage's patches are this much smaller, and it must leave this share of the error.
_SHRINK, _WORTHWHILE = 0.78, 0.985
_FEWEST_PIXELS = 9

# A frame starts halfway between the last one's shape and the mean fitted to that. From the shape
# itself errors would build up.
CARRY = 0.5


class StageReport(NamedTuple):
    """How training stands after a stage. Errors are mean distances over the usual box's side.

    Attributes:
        name: Such as "stage 2 of 7", "finer stage 1" or "region 1 of 3, tracking stage 1 of 7".
            It ends in "(dropped)" if the stage did not lower the error, and is not in the model.
        training_error: On some of the training photos, with maps that were fitted without them;
            from Monte Carlo starts, which are harder than real ones.
        validation_error: From the validation boxes, or simulated motion; None without them.
    """

    name: str
    training_error: float
    validation_error: float | None


class Step(NamedTuple):
    region: Region
    checkpoint: Checkpoint | None  # None once the region is finished
    report: StageReport


@dataclasses.dataclass(frozen=True)
class Course:
    """What the training of all regions shares."""

    design: Design
    photos: Photos
    validation: Samples | None
    object_pixels: float  # the usual size in the photos
    settings: Settings
    seed: list[int]
    mesh: Mesh | None
    progress: Progress


class RegionTrainer:
    def __init__(self, course: Course, index: int, tracking: bool) -> None:
        views = course.design.tracking_views if tracking else course.design.views
        self.course, self.index, self.tracking = course, index, tracking
        self.title = f"region {index + 1} of {len(views)}, " if len(views) > 1 else ""
        self.title += "tracking " if tracking else ""
        self.views, self.view = views, views[index]
        self.settings = completed_settings(course.settings)
        everything, random = course.photos.samples, self._random(0)
        samples = everything.take(np.flatnonzero(self.view.members))
        boxed = _boxed(samples) if len(_boxed(samples)) else _boxed(everything)
        self.placements = find_placements(boxed, self.view.mean)
        if tracking:
            # Noise that does no harm in one photo shows as jitter in a video.
            finer = self.settings.samples + (0 if callable(self.settings.features) else 2)
            self.settings = dataclasses.replace(
                self.settings, samples=finer, ridge=1.5 * self.settings.ridge
            )
            samples = degrading.degraded(samples, 0.25, 0.4, random)
        count = self.settings.starts or (_TRACKING_STARTS if tracking else _USUAL_STARTS)
        self.group = 1 + count  # with the probe
        fewest = 1 if self.settings.starts else _FEWEST_SAMPLES
        copies = -(-fewest // (count * len(samples)))
        # Shuffled, so that the first chunk can speak for all.
        rows = random.permutation(np.arange(len(samples)).repeat(copies))
        self.sweeper = Sweeper(samples.take(rows), self.view.mean, course.mesh)

    def steps(self, region: Region | None, checkpoint: Checkpoint | None) -> Iterator[Step]:
        """The region after each stage that it still lacks."""
        sweeper, random = self.sweeper, self._random(1)
        first = starts.with_stretch(self._starts(sweeper.samples, random), starts.STRETCH, random)
        region, estimates, tried = region or self._empty_region(), first, 0
        if checkpoint is not None:
            estimates = first._replace(shapes=to_complex(np.asarray(checkpoint.shapes)))
            tried = checkpoint.tried
        validation = _Validation(self, region)
        sizes = self._patch_sizes()
        for index in range(tried, len(sizes)):
            finer = index - self.settings.stages + 1
            name = f"stage {index + 1} of {self.settings.stages}"
            name = self.title + (f"finer stage {finer}" if finer > 0 else name)
            stage, moved = self._fit(index, sizes[index], name, estimates)
            error = self._error(sweeper, moved)
            kept = error < self._error(sweeper, estimates) * (_WORTHWHILE if finer > 0 else 1)
            if kept:
                region = dataclasses.replace(region, stages=(*region.stages, stage))
                estimates = moved
            name += "" if kept else " (dropped)"
            report = StageReport(name, error, validation.after(stage, kept))
            if index + 1 == len(sizes) or (finer > 0 and not kept):
                self._check_progress(first, estimates)
                yield Step(self._with_judge(region), None, report)
                return
            yield Step(region, Checkpoint(index + 1, to_points(estimates.shapes)), report)

    def _random(self, part: int) -> Random:
        """Each part has its own numbers, so that a resumed run can skip those that are done."""
        return np.random.default_rng([*self.course.seed, self.tracking, self.index, part])

    def _starts(self, samples: Samples, random: Random) -> Shapes:
        mean, motion = self.view.mean, self.settings.motion
        if self.tracking:
            return starts.after_motion(samples, mean, motion, CARRY, self.group, random)
        return starts.around_boxes(samples, mean, self.placements, self.group, random)

    def _empty_region(self) -> Region:
        order = self.course.design.order
        return Region(
            jnp.asarray(to_points(self.view.mean).astype(np.float32)),
            (),
            None,
            jnp.asarray(self.placements.table[: 1 if self.tracking else None].astype(np.float32)),
            tuple(order.tolist()) if self.view.twinned and order is not None else None,
            self.placements.diagonal,
            not callable(self.settings.features),
        )

    def _patch_sizes(self) -> list[float]:
        """The sizes that were asked for, then finer ones while the photos have the detail."""
        sizes, count = list(self.settings.patch_sizes), self.settings.finer_stages or 0
        zoom = max(self.sweeper.samples.crops)
        pixels = min(self.course.object_pixels, zoom * OBJECT_PIXELS)
        finer = [sizes[-1] * _SHRINK ** (k + 1) for k in range(count)]
        return sizes + [size for size in finer if size * pixels >= _FEWEST_PIXELS]

    def _fit(self, index: int, size: float, name: str, estimates: Estimates) -> tuple:
        settings, sweeper = self.settings, self.sweeper

        def progress(done: int) -> None:
            self.course.progress(name, done, len(sweeper.samples))

        progress(0)
        random = self._random(3 + index)
        if index:
            errors, held = sweeper.errors(estimates), held_out(sweeper.samples.photo)
            ratio = np.median(errors[held, 0]) / (np.median(errors[held, 1:]) + 1e-12)
            estimates = starts.shaken(sweeper.samples, sweeper.mean, estimates, ratio, random)
        patches = int(np.take(settings.patches, index, mode="clip"))
        # The coarsest crop in which the samples of a patch are not much closer than the pixels.
        zooms = sorted(sweeper.samples.crops)
        needed = 0.85 * settings.cells * self.course.settings.samples
        zoom = next((z for z in zooms if z * size * OBJECT_PIXELS >= needed), zooms[-1])
        describer = describer_for(settings, sweeper, patches, size, zoom, index)
        stage, moved = fit_stage(
            sweeper, estimates, self.course.design.hidden, describer, settings, progress, random
        )
        # At the width of a checkpoint, so that a resumed run ends as an unbroken one.
        return stage, moved._replace(shapes=moved.shapes.astype(np.complex64))

    def _error(self, sweeper: Sweeper, estimates: Estimates) -> float:
        rows = held_out(sweeper.samples.photo) if sweeper is self.sweeper else slice(None)
        size = np.median(self.placements.table[:, 0])
        return float(sweeper.errors(estimates)[rows, 0].mean() * size)

    def _check_progress(self, first: Estimates, last: Estimates) -> None:
        before, after = (self._error(self.sweeper, one) for one in (first, last))
        if after > 0.75 * before:
            warnings.warn(
                f"{self.title}stages learned little: the held-out error went from {before:.1%} to "
                f"{after:.1%} of the box. Check that each photo has its own points, as (x, y) and "
                "in one order, or label more photos",
                stacklevel=5,
            )

    def _with_judge(self, region: Region) -> Region:
        course, task = self.course, f"{self.title}confidence"
        course.progress(task, 0, 1)
        samples, backgrounds, _ = course.photos
        judge = fit_judge(
            self.sweeper,
            samples,
            backgrounds,
            region.stages,
            self._starts,
            bool(self.placements.gridded[1]) and not self.tracking,
            self.settings,
            self._random(2),
        )
        course.progress(task, 1, 1)
        return dataclasses.replace(region, judge=judge)


class _Validation:
    """The user's validation photos of one view, on their way through its stages."""

    def __init__(self, trainer: RegionTrainer, region: Region) -> None:
        self.trainer, self.sweeper = trainer, None
        if (samples := trainer.course.validation) is None:
            return
        design, mean = trainer.course.design, trainer.view.mean
        samples = _boxed(samples.with_mirror_images(design.order if trainer.view.twinned else None))
        distances = [
            procrustes_distance(one, samples.complete) for one in design.means(trainer.views)
        ]
        samples = samples.take(np.flatnonzero(np.argmin(distances, axis=0) == trainer.index))
        if not len(samples):
            return
        if trainer.tracking:
            shapes = trainer._starts(samples, trainer._random(1))
        else:
            shapes = starts.at_boxes(samples, mean, trainer.placements).repeat(
                trainer.group, axis=1
            )
        self.sweeper = Sweeper(samples, mean, trainer.course.mesh)
        self.estimates = Estimates(shapes, np.zeros(shapes.shape[:2], complex))
        for stage in region.stages:
            self.estimates = self.sweeper.advance(stage, self.estimates)

    def after(self, stage: Stage, kept: bool) -> float | None:
        if self.sweeper is None:
            return None
        moved = self.sweeper.advance(stage, self.estimates)
        self.estimates = moved if kept else self.estimates
        return self.trainer._error(self.sweeper, moved)


def _boxed(samples: Samples) -> Samples:
    return samples.take(np.flatnonzero(~np.isnan(samples.box).any(axis=1)))
