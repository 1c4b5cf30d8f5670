"""Learning to tell whether a cascade has ended on the object."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxdescent.landmarks import degrading, starts
from jaxdescent.landmarks.dataset import Crops, Samples
from jaxdescent.landmarks.fitting import describer_for
from jaxdescent.landmarks.settings import Settings
from jaxdescent.landmarks.stages import Judge, Stage
from jaxdescent.landmarks.starts import Random, Shapes
from jaxdescent.landmarks.sweeps import Sweeper

# The odds are even at this mean error, over the object's diameter, and fall as its fourth power.
_EVEN_ERROR, _SLOPE, _SUREST = 0.14, 4.0, 8.0
_PATCHES, _PATCH_SIZE, _STRETCH = 20, 0.3, 0.08
_UNITS, _BATCH, _STEPS, _DROPOUT = 32, 256, 600, 0.25
_OPTIMISER = optax.adamw(optax.cosine_decay_schedule(3e-3, _STEPS), weight_decay=0.3)


def fit_judge(
    sweeper: Sweeper,
    everything: Samples,
    backgrounds: Crops,
    stages: Sequence[Stage],
    usual_starts: Callable[[Samples, Random], Shapes],
    any_heading: bool,
    settings: Settings,
    random: Random,
) -> Judge:
    """Predict the error where the cascade ends, from good starts and from hopeless ones.

    Half of the photos are degraded, so that a poor picture is not taken for a wrong place.
    `everything` has the other views too, in which this region must know that it does badly.
    """
    mean, own = sweeper.mean, sweeper.samples
    count = int(np.clip(len(np.unique(own.photo)), 128, 640))
    good, lost = (np.resize(random.permutation(len(own)), n) for n in (count, count // 2))
    other = random.integers(len(everything), size=count // 4)
    sets = [own.take(good), own.take(lost), everything.take(other), own.take(lost)]
    group = usual_starts(sets[0], random).shape[1]
    shapes = [
        usual_starts(sets[0], random),
        starts.astray(sets[1], mean, group, random),
        starts.after_motion(sets[2], mean, settings.motion, 0, group, random),
        starts.astray(sets[3], mean, group, random),
    ]
    if any_heading:
        # What a search will meet most is a near miss: the right place, turned or of the other hand.
        sets.insert(0, everything.take(random.integers(len(everything), size=2 * count)))
        shapes.insert(0, starts.at_any_heading(sets[0], mean, group, random))
    crops = np.concatenate([one.pixels(np.arange(len(one))) for one in sets])
    empty = np.arange(len(crops)) >= len(crops) - len(lost)
    crops[empty] = _without_objects(crops[empty], backgrounds, random)
    degrading.degrade(crops, 0.5, 0.4, random)
    fields = "truth", "complete", "box"
    labels = (np.concatenate([getattr(one, name) for one in sets]) for name in fields)
    samples = Samples({1: crops}, np.arange(len(crops)), np.zeros(len(crops), bool), *labels)

    sweeper = dataclasses.replace(sweeper, samples=samples)
    estimates = starts.with_stretch(np.concatenate(shapes), _STRETCH, random)
    # The finest stages move the points by less than the judge can see.
    for stage in (stage for stage in stages if stage.describer.zoom == 1):
        estimates = sweeper.advance(stage, estimates)
    errors = np.where(empty[:, None], np.inf, sweeper.errors(estimates)) / (2 * np.abs(mean).max())
    log_odds = np.clip(_SLOPE * np.log(_EVEN_ERROR / (errors + 1e-9) + 1e-9), -_SUREST, _SUREST)

    describer = describer_for(settings, Sweeper(own, mean, None), _PATCHES, _PATCH_SIZE)
    features = np.concatenate([part for _, part in sweeper.features(describer, estimates)])
    layers = _fit_network(features.reshape(log_odds.size, -1), log_odds.ravel(), random)
    return Judge(describer, *(jnp.asarray(part, jnp.float32) for part in layers))


def _without_objects(crops: Crops, backgrounds: Crops, random: Random) -> Crops:
    """As many crops of background, of noise, and of nothing."""
    level, contrast = (measure(crops[:16].astype(np.float32)) for measure in (np.mean, np.std))
    for index in range(len(crops)):
        if index % 4 and len(backgrounds):
            crops[index] = np.rot90(backgrounds[random.integers(len(backgrounds))], index // 4)
        else:
            crops[index] = level + contrast * degrading.noise(random) * (random.random() > 0.25)
    return crops


def _fit_network(
    features: Float[np.ndarray, "rows features"], log_odds: np.ndarray, random: Random
) -> tuple[np.ndarray, ...]:
    """One hidden layer: on the object is a small part of feature space, which no plane cuts off."""
    centre, spread = features.mean(axis=0), features.std(axis=0)
    spread = np.maximum(spread, 0.1 * spread.mean() + 1e-12)
    rows, width = (features - centre) / spread, features.shape[1]
    layers = [
        random.normal(size=_UNITS) / _UNITS,
        np.zeros(()),
        0.3 * random.normal(size=(_UNITS, width)) / np.sqrt(width),
        np.zeros(_UNITS),
    ]
    layers = [part.astype(np.float32) for part in layers]
    state, targets = jax.jit(_OPTIMISER.init)(layers), log_odds.astype(np.float32)
    # Dropout, with masks that are drawn once.
    masks = (random.random((4 * _BATCH, width), np.float32) > _DROPOUT) / np.float32(1 - _DROPOUT)
    for _ in range(_STEPS):
        batch, first = random.integers(len(rows), size=_BATCH), random.integers(3 * _BATCH)
        seen = rows[batch] * masks[first : first + _BATCH]
        layers, state = _descend(layers, state, seen, targets[batch])
    weights, bias, hidden, offsets = map(np.asarray, layers)
    return -weights, bias, hidden / spread, offsets - hidden @ (centre / spread)


@jax.jit
def _descend(layers: list[Array], state: Any, features: Array, log_odds: Array) -> tuple[Any, Any]:
    def loss(layers: list[Array]) -> Array:
        weights, bias, hidden, offsets = layers
        scores = jax.nn.relu(features @ hidden.T + offsets[None]) @ weights + bias
        entropy = optax.sigmoid_binary_cross_entropy(scores, jax.nn.sigmoid(log_odds))
        # Cross-entropy hardly tells a good fit from a better one, as the choice of a start must.
        return jnp.mean(entropy + 0.02 * optax.huber_loss(scores, log_odds, delta=2.0))

    updates, state = _OPTIMISER.update(jax.grad(loss)(layers), state, layers)
    return optax.apply_updates(layers, updates), state
