"""Fitting one stage by the regression of `jd.sdm`, and measuring it on held-out photos."""

import functools
import itertools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jaxdescent.landmarks.geometry import frame_of, to_vector
from jaxdescent.landmarks.mean_shape import spread_points
from jaxdescent.landmarks.networks import fit_encoder
from jaxdescent.landmarks.settings import Settings
from jaxdescent.landmarks.stages import Describer, Encoder, Stage
from jaxdescent.landmarks.starts import Estimates, Random
from jaxdescent.landmarks.sweeps import Features, Sweeper, after_step, encoded
from jaxdescent.sdm.regression import Moments, Sums, merge, reduce_rank, regress

# The variance of the shape's part of the features, as a share of that of the descriptors.
_SHAPE_SHARE = 0.5
_MANY_PHOTOS = 800
# At this many times the median error, a start counts half.
_USUAL_ERRORS = 1.5
# Features are needed twice. Up to this many bytes of them are kept, and the rest are made again.
_KEPT_BYTES = 400e6
# An encoder learns from up to this many bytes of descriptors.
_LEARNING_BYTES = 600e6

Chunks = Iterator[tuple[np.ndarray, Features]]


def describer_for(
    settings: Settings, sweeper: Sweeper, patches: int, size: float, zoom: int = 1, stage: int = 0
) -> Describer:
    seen = 1 - np.isnan(sweeper.samples.truth).mean(axis=0)
    # Each stage prefers other points, so that their noise averages out.
    liking = np.random.default_rng(stage).uniform(0.6, 1, len(seen)) if stage else 1
    points = jnp.asarray(spread_points(sweeper.mean, patches, seen * liking))
    design = settings.features, int(settings.cells), int(settings.bins), int(settings.samples)
    return Describer(points, jnp.asarray(np.float32(size)), *design, zoom, points_last=True)


def held_out(photo: Int[np.ndarray, " samples"]) -> Bool[np.ndarray, " samples"]:
    """The samples that errors are measured on: a quarter of the photos, or an eighth of many."""
    photos, rank = np.unique(photo, return_inverse=True)
    # Neighbours stay together, since frames of a video, or views of one face, are too alike.
    block = rank // np.clip(len(photos) // 40, 1, 60)
    return block % (4 if len(photos) < _MANY_PHOTOS else 8) == 0


def fit_stage(
    sweeper: Sweeper,
    estimates: Estimates,
    hidden: Bool[np.ndarray, " points"],
    describer: Describer,
    settings: Settings,
    progress: Callable[[int], object],
    random: Random,
) -> tuple[Stage, Estimates]:
    """Minimise Σ ‖x* − x − (b − R·φ)‖² + λ‖R‖² (Xiong and De la Torre, 2013, equation 11).

    The stage is fitted to all photos, and a blind copy to those that are not `held_out`. The copy
    moves these, so that they learn nothing of the others' labels. It also moves the first start in
    each photo, which takes no part in either fit: in a held-out photo, its error is a new photo's.
    """
    samples, mean, shapes = sweeper.samples, sweeper.mean, estimates.shapes
    # A hidden point must stay in its likely place, since patches turn with the whole shape.
    wanted = estimates.seen(np.where(hidden[None], samples.complete, samples.truth))
    misses = (wanted - shapes) / frame_of(mean, shapes).turn
    targets = to_vector(misses)
    outputs, held = targets.shape[-1], held_out(samples.photo)
    # The aim is a small mean distance, so a start that has gone far astray must not count squared.
    errors = sweeper.errors(estimates)
    weights = 1 / (1 + (errors / (_USUAL_ERRORS * np.median(errors) + 1e-12)) ** 2)
    chunks, encoder = _checked(sweeper.features(describer, estimates), progress), None
    if settings.units:
        first = list(itertools.islice(chunks, 1))
        first += itertools.islice(chunks, int(_LEARNING_BYTES // first[0][1].nbytes))
        taught, points = ~held | held.all(), np.asarray(describer.points)
        described = np.concatenate([part[taught[rows], 1:, :-outputs] for rows, part in first])
        described = described.reshape(-1, described.shape[-1] // len(points), len(points))
        known = np.concatenate([misses[rows[taught[rows]], 1:] for rows, _ in first])
        known = known.reshape(len(described), -1)
        encoder = fit_encoder(described, known, mean, points, settings.units, random)
        chunks = itertools.chain(first, chunks)
    sums, gain, kept = [], np.float32(0), []
    for rows, features in chunks:
        features = encoded(encoder, features)
        width = features.shape[-1]
        if not sums:
            gain = _shape_gain(features.reshape(-1, width), outputs)
            sums = [Sums(width, outputs, sweeper.mesh) for _ in range(2)]
        for index, own in enumerate(sums):
            part = features[held[rows] == index, 1:].reshape(-1, width)
            part[:, -outputs:] *= gain
            chosen = rows[held[rows] == index]
            own.add(part, targets[chosen, 1:].reshape(-1, outputs), weights[chosen, 1:].ravel())
        if (rows[-1] + 1) * features[0].nbytes <= _KEPT_BYTES:
            kept.append((rows, features))

    moments = [own.total() for own in sums]
    solve = functools.partial(_solve, describer, encoder, gain, settings)
    stage = solve(merge(*moments))
    blind = stage if held.all() else solve(moments[0])
    moved = np.empty_like(shapes)

    def move(rows: np.ndarray, features: Features) -> None:
        moved[rows] = after_step(blind, mean, shapes[rows], features)
        own = held[rows]
        moved[rows[own], 1:] = after_step(stage, mean, shapes[rows[own], 1:], features[own, 1:])

    for chunk in kept:
        move(*chunk)
    rest = np.arange(sum(len(rows) for rows, _ in kept), len(samples))
    remaining = Sweeper(samples.take(rest), mean, sweeper.mesh)
    for rows, features in remaining.features(describer, Estimates(*(a[rest] for a in estimates))):
        move(rest[rows], encoded(encoder, features))
    return stage, estimates._replace(shapes=moved)


def _checked(chunks: Chunks, progress: Callable[[int], object]) -> Chunks:
    for rows, features in chunks:
        if not np.isfinite(features).all():
            raise ValueError(
                "features gave NaN or infinity; it must be finite, on a flat patch too"
            )
        yield rows, features
        progress(int(rows[-1]) + 1)


def _shape_gain(features: np.ndarray, outputs: int) -> np.float32:
    """The factor that lets one ridge suit both parts, whatever the scale of a user's features."""
    descriptors, departures = features[:, :-outputs], features[:, -outputs:]
    # At the first stage every shape is the mean, and departs from it only by rounding.
    if departures.std(axis=0).max() < 1e-4:
        return np.float32(0)
    variances = descriptors.var(axis=0).sum(), departures.var(axis=0).sum()
    return np.float32(np.sqrt(_SHAPE_SHARE * variances[0] / variances[1]))


def _solve(
    describer: Describer,
    encoder: Encoder | None,
    gain: np.float32,
    settings: Settings,
    moments: Moments,
) -> Stage:
    maps = regress(moments, settings.ridge, True, settings.pca)
    modes, weights, biases = reduce_rank(moments, *maps, settings.modes)
    # Half precision halves the file, and the memory that a prediction reads.
    scale = np.maximum(np.abs(weights).max(axis=1, keepdims=True), 1e-30)
    narrow = (weights / scale).astype(np.float16)
    biases = biases + modes @ ((narrow * scale - weights) @ np.asarray(moments.feature_mean))
    factors = jnp.asarray(narrow), jnp.asarray(biases), jnp.asarray(modes * scale.T)
    return Stage(describer, jnp.asarray(gain), *factors, encoder=encoder)
