"""Learned features: for each patch, a small network that finds how far the points near it are off.

As in Ren et al. (2014), each patch learns on its own, and only the hidden units are kept. The
stage's one linear map then combines them all.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxdescent.landmarks.mean_shape import Mean
from jaxdescent.landmarks.stages import Encoder
from jaxdescent.landmarks.starts import Random

_NEIGHBOURS = 5
_EPOCHS, _BATCH, _BATCHES_A_CALL = 6, 128, 16
_RATE, _DECAY = 1e-2, 0.3
_ADAM = optax.chain(optax.scale_by_adam(), optax.add_decayed_weights(_DECAY))


def fit_encoder(
    described: Float[np.ndarray, "rows inputs patches"],
    misses: Complex[np.ndarray, "rows points"],
    mean: Mean,
    points: Int[np.ndarray, " patches"],
    units: int,
    random: Random,
) -> Encoder:
    """Train on where each point should go, which is NaN if that is unknown."""
    count, inputs, patches = described.shape
    near = np.abs(mean[points, None] - mean[None]).argsort(axis=1)[:, :_NEIGHBOURS]
    misses = misses / (np.nanmedian(np.abs(misses)) + 1e-12)
    targets = np.stack([np.real(misses), np.imag(misses)], axis=1).astype(np.float32)[:, :, near]
    some = described[:: -(-count // 2000)].astype(np.float32)
    centre = some.mean(axis=0)
    spread = (some - centre[None]).std() + np.float32(1e-12)

    layers = [
        random.normal(size=(patches, inputs, units)) / np.sqrt(inputs),
        np.zeros((patches, 1, units)),
        random.normal(size=(patches, units, 2 * near.shape[1])) / units,
        np.zeros((patches, 1, 2 * near.shape[1])),
    ]
    layers = [part.astype(np.float32) for part in layers]
    state = jax.jit(_ADAM.init)(layers)
    calls = -(-_EPOCHS * count // (_BATCH * _BATCHES_A_CALL))
    steps = calls * _BATCHES_A_CALL
    order = np.resize([random.permutation(count) for _ in range(_EPOCHS)], (steps, _BATCH))
    rates = (_RATE * np.cos(np.pi / 2 * np.arange(steps) / steps) ** 2).astype(np.float32)
    for rows, own in zip(np.split(order, calls), np.split(rates, calls), strict=True):
        batches = described[rows], targets[rows], own
        # Waiting keeps the batches of later calls from piling up in memory.
        layers, state = jax.block_until_ready(_descend(layers, state, centre, spread, batches))

    weights = np.asarray(layers[0]).transpose(1, 0, 2) / spread
    # Half precision halves the file. The scale of a rectified unit is the linear map's to set.
    scale = np.abs(weights).max() + np.float32(1e-30)
    narrow = (weights / scale).astype(np.float16)
    biases = np.asarray(layers[1])[:, 0] / scale - (narrow * centre[..., None]).sum(axis=0)
    return Encoder(jnp.asarray(narrow), jnp.asarray(biases))


@jax.jit
def _descend(
    layers: Sequence[Array], state: Any, centre: Array, spread: Array, batches: tuple
) -> tuple[Any, Any]:
    def loss(layers: Sequence[Array], inputs: Array, targets: Array) -> Array:
        first, offsets, second, biases = layers
        outputs = (jax.nn.relu(inputs @ first + offsets) @ second + biases).reshape(targets.shape)
        known = ~jnp.isnan(targets)
        errors = jnp.where(known, outputs - jnp.where(known, targets, 0), 0)
        # The distance, not its square, as in the error that is to be small.
        return jnp.sqrt((errors**2).sum(axis=2) + 0.1).mean(axis=(1, 2)).sum()

    def step(carry: tuple, batch: tuple) -> tuple[tuple, None]:
        (layers, state), (described, targets, rate) = carry, batch
        inputs = ((described.astype(jnp.float32) - centre[None]) / spread).transpose(2, 0, 1)
        slopes = jax.grad(loss)(layers, inputs, targets.transpose(2, 0, 1, 3))
        updates, state = _ADAM.update(slopes, state, layers)
        return (jax.tree.map(lambda part, by: part - rate * by, layers, updates), state), None

    return lax.scan(step, (layers, state), batches)[0]
