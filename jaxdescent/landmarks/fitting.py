"""Fitting one stage, or the judge of confidence, by the regression of `jd.sdm`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.landmarks import starts
from jaxdescent.landmarks.crops import Crop
from jaxdescent.landmarks.dataset import Views
from jaxdescent.landmarks.geometry import frame_of, to_vector
from jaxdescent.landmarks.mean_shape import Mean, spread_points
from jaxdescent.landmarks.settings import Settings
from jaxdescent.landmarks.stages import Describer, Judge, Shape, Stage, hinted_update, observe
from jaxdescent.landmarks.starts import Estimates
from jaxdescent.landmarks.sweeps import Sums, Sweeper
from jaxdescent.sdm.partitions import Partition, PrincipalSigns
from jaxdescent.sdm.regression import Moments, merge, regress

# The variance of the shape's part of the features, as a share of that of the descriptors.
_SHAPE_SHARE = 0.5

# The judge learns to tell mean errors under the first of these from those over the second.
_FOUND, _LOST = 0.05, 0.1
_JUDGE_PATCHES, _JUDGE_PATCH_SIZE, _JUDGE_SHARPNESS = 16, 0.27, 10


def describer_for(settings: Settings, mean: Mean, patches: int, size: float) -> Describer:
    points = jnp.asarray(spread_points(mean, patches))
    design = settings.features, int(settings.cells), int(settings.bins), int(settings.samples)
    return Describer(points, jnp.float32(size), *design)


def fit_stage(
    sweeper: Sweeper,
    estimates: Estimates,
    describer: Describer,
    settings: Settings,
    regional: bool,
    progress: Callable[[int], object],
) -> Stage:
    """Minimise Σ ‖x* − x − (b − R·φ)‖² + λ‖R‖² (Xiong and De la Torre, 2013, equation 11)."""
    updates = sweeper.views.truth[:, None] - estimates.shapes
    targets = to_vector(updates / frame_of(sweeper.mean, estimates.shapes).turn)
    outputs = targets.shape[-1]
    sums, gain, partition = [], np.float32(1), None
    for rows, (features, hints) in sweeper.chunks(_observe, describer, estimates):
        if not np.isfinite(features).all():
            raise ValueError(
                "features gave NaN or infinity; it must be finite, on a flat patch too"
            )
        if not sums:
            gain = _shape_gain(features[:, :-outputs], features[:, -outputs:])
        features = np.hstack([features[:, :-outputs], gain * features[:, -outputs:]])
        if not sums:
            partition = _fit_partition(hints, features) if regional else None
            regions = 1 if partition is None else partition.count
            sums = [Sums(features.shape[1], outputs, sweeper.mesh) for _ in range(regions)]
        wanted = targets[rows].reshape(-1, outputs)
        if partition is None:
            sums[0].add(features, wanted)
        else:
            region = np.asarray(_regions(partition, hints, features))
            for index, own in enumerate(sums):
                own.add(features[region == index], wanted[region == index])
        progress(int(rows[-1]) + 1)
    weights, biases, modes = map(jnp.asarray, _solve([own.total() for own in sums], settings))
    return Stage(describer, jnp.asarray(gain), weights, biases, modes, partition)


def _observe(describer: Describer, crop: Crop, mean: Shape, shape: Shape, previous: Shape) -> tuple:
    features = observe(describer, jnp.float32(1), crop, mean, shape)
    return features, hinted_update(mean, shape, previous)


def _shape_gain(descriptors: np.ndarray, departures: np.ndarray) -> np.float32:
    """The factor that lets one ridge suit both parts, whatever the scale of a user's features."""
    # At the first stage every shape is the mean, and departs from it only by rounding.
    if departures.std(axis=0).max() < 1e-4:
        return np.float32(0)
    variances = descriptors.var(axis=0).sum(), departures.var(axis=0).sum()
    return np.float32(np.sqrt(_SHAPE_SHARE * variances[0] / variances[1]))


def _fit_partition(hints: np.ndarray, features: np.ndarray) -> Partition:
    joint = Sums(hints.shape[1] + features.shape[1], 1, None)
    joint.add(np.hstack([hints, features]), np.zeros((len(hints), 1)))
    return PrincipalSigns()._fitted(hints.shape[1], joint.total)


@jax.jit
def _regions(partition: Partition, hints: Array, features: Array) -> Array:
    return jax.vmap(functools.partial(partition._region, None))(hints, features)


def _solve(regions: Sequence[Moments], settings: Settings) -> tuple[np.ndarray, ...]:
    """The weights, biases and modes of a reduced-rank regression (Izenman, 1975)."""
    whole = functools.reduce(merge, regions)
    shared = regress(whole, settings.ridge, True, settings.pca)
    explained = -np.asarray(shared[0]) @ np.asarray(whole.cross)
    modes = np.linalg.eigh(explained + explained.T)[1][:, ::-1][:, : settings.modes].copy()

    def reduced(moments: Moments, maps: tuple[Array, Array]) -> tuple[np.ndarray, np.ndarray]:
        weights, biases = map(np.asarray, maps)
        kept = modes.T @ weights
        # What the dropped modes did on average goes into the bias.
        return kept, biases - (weights - modes @ kept) @ np.asarray(moments.feature_mean)

    if len(regions) == 1:
        return *reduced(whole, shared), modes

    def own_map(moments: Moments) -> tuple[Array, Array]:
        """A region's map, drawn towards the shared one as far as it lacks samples."""
        count, (features, _) = float(moments.count), moments.cross.shape
        if count < 2:
            return shared
        own = regress(moments, settings.ridge, True, settings.pca)
        trust = count / (count + features)
        return jax.tree.map(lambda mine, common: common + trust * (mine - common), own, shared)

    weights, biases = zip(*(reduced(whole, own_map(own)) for own in regions), strict=True)
    return np.stack(weights), np.stack(biases), modes


def fit_judge(
    sweeper: Sweeper,
    stages: Sequence[Stage],
    place: Float[np.ndarray, " 3"],
    settings: Settings,
    random: np.random.Generator,
) -> Judge:
    """Regress success on the features where the cascade ends, from good and hopeless starts."""
    mean, count = sweeper.mean, int(np.clip(len(sweeper.views), 128, 1024))
    chosen = np.resize(random.permutation(len(sweeper.views)), count)
    good = starts.around_boxes(sweeper.views, mean, place, 3, random).shapes[chosen]
    views, empty = _with_empty_crops(sweeper.views.take(chosen), random)
    shapes = np.concatenate([good, starts.astray(views, mean, 5, random)], axis=1)
    sweeper, estimates = dataclasses.replace(sweeper, views=views), Estimates(shapes, shapes)
    for stage in stages:
        estimates = sweeper.advance(stage, estimates)
    errors = np.where(empty[:, None], np.inf, sweeper.errors(estimates))
    labels = np.clip((_LOST - errors) / (_LOST - _FOUND), 0, 1) - 0.5

    describer = describer_for(settings, mean, _JUDGE_PATCHES, _JUDGE_PATCH_SIZE)
    sums = None
    for rows, features in sweeper.chunks(_describe, describer, estimates):
        sums = sums or Sums(features.shape[1], 1, sweeper.mesh)
        sums.add(features, labels[rows].reshape(-1, 1))
    assert sums is not None
    weights, bias = regress(sums.total(), 1.0, True)
    return Judge(describer, _JUDGE_SHARPNESS * weights[0], _JUDGE_SHARPNESS * bias[0])


def _describe(describer: Describer, crop: Crop, mean: Shape, shape: Shape, _: Shape) -> Array:
    return describer(crop, mean, shape)


def _with_empty_crops(views: Views, random: np.random.Generator) -> tuple[Views, np.ndarray]:
    """`views`, with some crops replaced by flat grey or by noise, and which those are."""
    crops, empty = views.crops[views.photo], np.arange(len(views)) % 12 == 0
    side = crops.shape[1]
    for turn, index in enumerate(np.flatnonzero(empty)):
        grain, strength = (1, 3, 8)[turn % 3], (0, 0.01, 0.1, 0.3)[turn % 4]
        noise = random.normal(size=(side, side)).repeat(grain, 0)[:side].repeat(grain, 1)[:, :side]
        crops[index] = random.random() + strength * noise
    return dataclasses.replace(views, crops=crops, photo=np.arange(len(views))), empty
