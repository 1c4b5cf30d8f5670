"""Samples on their way through the stages, and the cascade that those stages make."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.core.linear.dense import norm
from jaxdescent.runtime.trees import all_finite
from jaxdescent.sdm.cascade import Cascade
from jaxdescent.sdm.partitions import Partition
from jaxdescent.sdm.samples import Sample, Samples, Task

# One stage's map and offset for each region.
Maps = tuple[
    Float[Array | np.ndarray, "regions outputs features"],
    Float[Array | np.ndarray, "regions outputs"],
]

# A training run is good if it ends within this share of the typical starting distance.
_GOOD_RUN = 0.1


def maps_of(cascade: Cascade, stage: int) -> Maps:
    weights = np.asarray(cascade.weights[stage]).reshape(-1, *cascade.weights.shape[-2:])
    if cascade.biases is None:
        return weights, np.zeros(weights.shape[:2], weights.dtype)
    return weights, np.asarray(cascade.biases[stage]).reshape(weights.shape[:2])


def moved(task: Task, sample: Sample, maps: Maps) -> tuple[Sample, Array]:
    """The sample after one stage, and the step that it took."""
    weights, offsets = (jnp.asarray(part, sample.x.dtype) for part in maps)
    features = task.features(sample)
    # A product with every map is faster than fetching one for each sample.
    step = (offsets - weights @ features)[sample.region]
    return sample._replace(x=task.problem(sample).retract(sample.x, step)), step


class _Standing(NamedTuple):
    x: Float[Any, "*samples size"]
    error: Float[Any, "*samples"]  # squared
    residual_length: Float[Any, "*samples"]
    step_length: Float[Any, "*samples"]


def _standing(task: Task, sample: Sample) -> _Standing:
    length = norm(task.features(sample))
    return _Standing(sample.x, task.error(sample), length, jnp.zeros_like(length))


def _after(task: Task, sample: Sample, maps: Maps) -> _Standing:
    later, step = moved(task, sample, maps)
    # As in a solve, a sample stays behind rather than step to where the residual is not finite.
    finite = all_finite((later.x, task.features(later)))
    x = jnp.where(finite, later.x, sample.x)
    length = jnp.where(finite, norm(task.features(later)), jnp.inf)
    return _Standing(x, task.error(sample._replace(x=x)), length, norm(step))


def _check_finite(name: str, samples: Samples, standing: _Standing) -> None:
    broken = np.flatnonzero(~np.isfinite(standing.residual_length + standing.x.sum(axis=1)))
    if len(broken):
        raise ValueError(
            f"{name} problem {samples.problem_of(broken)[0]} has a start or a residual that is "
            "not finite; check starts and args"
        )


class Progression:
    """The training set, then the validation set if there is one."""

    def __init__(
        self, sets: list[Samples], partition: Partition | None, hinted: bool, bias: bool
    ) -> None:
        self.sets, self.partition, self.hinted, self.bias = list(sets), partition, hinted, bias
        self.regions = 1 if partition is None else partition.count
        self.stages: list[Maps] = []
        self.errors: list[list[float]] = [[] for _ in sets]
        self.misfit_limit = 0.0
        # Validation chooses its region as a solve would: by cost, if there is no hint.
        self.rivals = [1, 1 if hinted else self.regions]
        self.standings: list[_Standing] = []
        for which, samples in enumerate(sets):
            if self.rivals[which] > 1:
                samples = samples.in_every_region(self.regions)
            # This is the one copy of the estimates, which each stage overwrites.
            standing = samples.map(_standing)
            _check_finite(("training", "validation")[which], samples, standing)
            self.standings.append(standing)
            self.errors[which].append(float(np.sqrt(standing.error.mean())))
            samples = dataclasses.replace(samples, x=standing.x)
            self.sets[which] = samples if self.rivals[which] > 1 else self._assigned(samples)
        first = self.standings[0]
        squares = first.error if bias else first.residual_length**2
        self.least_limit = 1e-3 * float(np.sqrt(squares.mean()))

    def advance(self, maps: Maps) -> None:
        self.stages.append(maps)
        for which, (samples, standing) in enumerate(zip(self.sets, self.standings, strict=True)):
            samples.map(_after, maps, out=standing)
            errors, rivals = standing.error, self.rivals[which]
            if rivals > 1:
                best = standing.residual_length.reshape(-1, rivals).argmin(axis=1, keepdims=True)
                errors = np.take_along_axis(errors.reshape(-1, rivals), best, axis=1)
            self.errors[which].append(float(np.sqrt(errors.mean())))
            if self.hinted:
                self.sets[which] = self._assigned(samples)
        self._calibrate(self.standings[0])

    def cascade(self) -> Cascade:
        dtype = self.sets[0].x.dtype
        weights, offsets = (np.stack(parts) for parts in zip(*self.stages, strict=True))
        if self.partition is None:
            weights, offsets = weights[:, 0], offsets[:, 0]
        errors = [jnp.asarray(errors, dtype) for errors in self.errors]
        return Cascade(
            jnp.asarray(weights),
            jnp.asarray(offsets) if self.bias else None,
            errors[0],
            errors[1] if len(errors) > 1 else None,
            jnp.asarray(self.misfit_limit, dtype),
            # What a solve does not need is left out, so that loading asks for no functions.
            _partition=self.partition if self.hinted else None,
            _difference=self.sets[0].difference if self.hinted else None,
            _hinted=self.hinted,
        )

    def _assigned(self, samples: Samples) -> Samples:
        if self.partition is None:
            return samples
        region = samples.map(Task.region, samples.captured(self.partition))
        if region.min() < 0 or region.max() >= self.regions:
            raise ValueError(
                f"partition gave regions from {region.min()} to {region.max()}, "
                f"but says that it has {self.regions}"
            )
        return dataclasses.replace(samples, region=region)

    def _calibrate(self, standing: _Standing) -> None:
        misfits = standing.step_length if self.bias else standing.residual_length
        good = np.isfinite(misfits) & (standing.error <= (_GOOD_RUN * self.errors[0][0]) ** 2)
        usual = 1.5 * float(np.quantile(misfits[good], 0.99)) if good.any() else 0.0
        self.misfit_limit = max(usual, self.least_limit)
