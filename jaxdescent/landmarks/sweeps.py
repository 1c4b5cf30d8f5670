"""Passes over every start in every photo, a chunk at a time."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxdescent.landmarks.dataset import Samples
from jaxdescent.landmarks.geometry import frame_of, to_points, to_vector
from jaxdescent.landmarks.mean_shape import Mean
from jaxdescent.landmarks.stages import Describer, Encoder, Reference, Stage
from jaxdescent.landmarks.starts import Estimates, Shapes
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.sharding import collect, on_each_device, round_up, spread

# Chunks are of one size, so that every pass with like patches runs one compiled program.
_CHUNK_PHOTOS = 64

Features = Float[np.ndarray, "samples starts features"]


@dataclasses.dataclass(frozen=True)
class Sweeper:
    samples: Samples
    mean: Mean
    mesh: Mesh | None

    def features(
        self, describer: Describer, estimates: Estimates
    ) -> Iterator[tuple[np.ndarray, Features]]:
        """Rows of the samples, with each start's descriptors and then its departure."""
        count, zoom = len(self.samples), describer.zoom
        length = round_up(_CHUNK_PHOTOS // zoom, self.mesh)
        describer, mean = describer.as_it_is_now(), Reference.of(self.mean)
        describer = collect(describer, None) if self.mesh else describer
        for first in range(0, count, length):
            rows = np.minimum(first + np.arange(length), count - 1)
            starts = to_vector(estimates.shapes[rows]), to_points(estimates.stretch[rows])
            starts = [array.astype(np.float32) for array in starts]
            data = spread((self.samples.pixels(rows, zoom), *starts), self.mesh)
            features = np.asarray(collect(_observe(self.mesh, describer, mean, data), self.mesh))
            yield rows[: count - first], features[: count - first]

    def advance(self, stage: Stage, estimates: Estimates) -> Estimates:
        moved = np.empty_like(estimates.shapes)
        for rows, features in self.features(stage.describer, estimates):
            features = encoded(stage.encoder, features)
            moved[rows] = after_step(stage, self.mean, estimates.shapes[rows], features)
        return estimates._replace(shapes=moved)

    def errors(self, estimates: Estimates) -> Float[np.ndarray, "samples starts"]:
        """The mean distance to the labelled points, as a fraction of the object's size."""
        return np.nanmean(np.abs(estimates.shapes - estimates.seen(self.samples.truth)), axis=-1)


def encoded(encoder: Encoder | None, features: Features) -> Features:
    """With the encoder's units in place of the descriptors."""
    if encoder is None:
        return features
    weights = np.asarray(encoder.weights).astype(np.float32).transpose(1, 0, 2)
    patches, inputs, _ = weights.shape
    described, departures = np.split(features, [inputs * patches], axis=-1)
    each = np.ascontiguousarray(described.reshape(-1, inputs, patches).transpose(2, 0, 1))
    units = (each @ np.ascontiguousarray(weights)).transpose(1, 0, 2) + np.asarray(encoder.biases)
    return np.dstack([np.maximum(units, 0).reshape(*features.shape[:2], -1), departures])


def after_step(stage: Stage, mean: Mean, shapes: Shapes, features: Features) -> Shapes:
    """What `stage` does to shapes whose `encoded` features are known."""
    weights = np.array(stage.weights, np.float32)
    weights[:, -2 * len(mean) :] *= np.asarray(stage.shape_gain)
    scores = features.reshape(-1, features.shape[-1]) @ weights.T
    x, y = np.split(np.asarray(stage.biases) - scores @ np.asarray(stage.modes).T, 2, axis=1)
    return shapes + frame_of(mean, shapes).turn * (x + 1j * y).reshape(shapes.shape)


@compiled
def _observe(mesh: Mesh | None, describer: Describer, mean: Reference, data: Any) -> Array:
    def on_device(data: Any, describer: Describer, mean: Reference) -> Array:
        def in_photo(photo: Any) -> Array:
            crop = photo[0].T.astype(jnp.float32)

            def at_start(start: Any) -> Array:
                shape, stretch = start[0].reshape(2, -1), start[1]
                return jnp.r_[describer(crop, mean, shape, stretch), mean.departure(shape)]

            return lax.map(at_start, photo[1:])

        return lax.map(in_photo, data)

    return on_each_device(mesh, on_device, data, describer, mean)
