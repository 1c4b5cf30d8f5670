"""The parts of a model, each of which acts on one shape in one crop.

Here a shape is real, with all its x in one row and all its y in another, and a crop is indexed by
[x, y], as resampling leaves it. Both spare the compiler work, and so shorten the first call.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxdescent.image import descriptors
from jaxdescent.landmarks.crops import OBJECT_PIXELS, Crop
from jaxdescent.landmarks.geometry import to_vector
from jaxdescent.runtime.fusion import apart
from jaxdescent.runtime.inputs import array_module
from jaxdescent.runtime.saving import saveable
from jaxdescent.runtime.snapshots import snapshot
from jaxdescent.runtime.tracing import Closed
from jaxdescent.sdm.partitions import Features, Partition

Rows = Float[Array, "2 points"]


class Reference(NamedTuple):
    """A mean shape, and the linear map from any shape to the similarity that fits it best."""

    mean: Rows
    to_frame: Float[Array, "4 outputs"]

    @classmethod
    def of(cls, mean: Complex[Any, " points"]) -> "Reference":
        xp, dual = array_module(mean), mean / (abs(mean) ** 2).sum()
        even = xp.ones_like(mean) / len(mean)
        parts = (
            to_vector(mean).reshape(2, -1),
            to_vector(xp.stack([dual, 1j * dual, even, 1j * even])),
        )
        return cls(*(part.astype("float32") for part in parts))

    def frame(self, shape: Rows) -> Float[Array, " 4"]:
        """The turn, as (scale · cos, scale · sin), and the centre."""
        return self.to_frame @ shape.ravel()

    def departure(self, shape: Rows) -> Float[Array, " outputs"]:
        """How a shape differs from the mean, apart from its position, size and roll."""
        a, b, *_ = frame = self.frame(shape)
        return (turned(shape - frame[2:, None], a, -b) / (a * a + b * b) - self.mean).ravel()


def turned(rows: Float[Array, "2 n"], a: Any, b: Any) -> Float[Array, "2 n"]:
    """The points, times the complex number a + ib."""
    return jnp.stack([a * rows[0] - b * rows[1], b * rows[0] + a * rows[1]])


def joined(described: Features, departure: Float[Array, " outputs"]) -> Features:
    return apart(lambda *parts: jnp.concatenate(parts), described, departure)


@saveable("landmarks.Describer")
class Describer(eqx.Module):
    """Descriptors at some of a shape's points, scaled and turned with the shape."""

    points: Int[Array, " patches"]
    patch_size: Float[Array, ""]
    features: str | Callable[[Array], Array] = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    bins: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    # Small patches are cut from a crop with this many times the usual pixels a side.
    zoom: int = eqx.field(static=True, default=1)
    traced: Closed | None = None
    # Some saved models take cube roots, and list each point's cells together.
    points_last: bool = eqx.field(static=True, default=False)

    def as_it_is_now(self) -> "Describer":
        """With a user's function traced afresh, since what it closes over may have changed."""
        if not callable(function := self.features):
            return self
        patch = jax.ShapeDtypeStruct((self.cells * self.samples + 1,) * 2, jnp.float32)
        traced = snapshot("features", lambda patch, _: function(patch), (patch,), None)
        return dataclasses.replace(self, features="traced", traced=traced)

    def __call__(
        self, crop: Crop, reference: Reference, shape: Rows, stretch: Any = None
    ) -> Features:
        """With a `stretch`, the shape is in a copy of the crop that is `unstretched` by it."""
        gaps, pixels = self.cells * self.samples, self.zoom * OBJECT_PIXELS
        a, b = reference.frame(shape)[:2] * (self.patch_size / gaps)
        # The patches' centres, then the steps along their rows and down their columns.
        places = pixels * jnp.hstack([shape[:, self.points], jnp.array([[a, -b], [b, a]])])
        if stretch is not None:
            places += turned(jnp.stack([places[0], -places[1]]), *stretch)
        places = places[::-1].T
        centres = places[:-2] + (len(crop) - 1) / 2
        patches = descriptors.cut_patches(crop, centres, places[-2], gaps + 1, places[-1])
        if self.traced is not None:
            described = jax.vmap(self.traced, 2)(patches).astype(jnp.float32)
            described = jnp.moveaxis(described, 0, -1) if self.points_last else described
        elif self.features == "hog":
            described = descriptors.hog(patches, self.cells, self.bins)
            described = described.transpose(0, 2, 1) if self.points_last else described
        elif self.points_last:
            described = descriptors.sift(patches, self.cells, self.bins)
        else:
            described = descriptors.sift(patches, self.cells, self.bins, 3).transpose(0, 2, 1)
        return described.ravel()


@saveable("landmarks.Encoder")
class Encoder(eqx.Module):
    """For each patch, a layer of rectified units on its descriptor."""

    weights: Float[Array, "inputs patches units"]
    biases: Float[Array, "patches units"]

    def __call__(self, described: Features) -> Features:
        # On a CPU, this loop takes less than half as long as a batch of small matrix products.
        at_once = math.gcd(len(self.weights), 8)
        weights = self.weights.reshape(-1, at_once, *self.biases.shape)
        inputs = described.reshape(*weights.shape[:3], 1)

        def add(group: Array, sums: Array) -> Array:
            return sums + sum(weights[group, k] * inputs[group, k] for k in range(at_once))

        return jax.nn.relu(jax.lax.fori_loop(0, len(weights), add, self.biases)).ravel()


@saveable("landmarks.Stage")
class Stage(eqx.Module):
    """One step Δx = b − R·φ, taken in the shape's own frame.

    Beside the descriptors, φ holds the shape's departure from the mean. The map thus learns to
    pull an implausible shape back, with no separate shape model.
    """

    describer: Describer
    shape_gain: Float[Array, ""]
    weights: Float[Array, "*regions modes features"]
    biases: Float[Array, "*regions outputs"]
    # R = modes @ weights, which is quicker to apply and to store.
    modes: Float[Array, "outputs modes"]
    # Some saved models choose among maps at each stage, where others hold several `Region`s.
    partition: Partition | None = None
    # If there is one, φ holds its units in place of the descriptors.
    encoder: Encoder | None = None

    def step(
        self,
        described: Features,
        departure: Float[Array, " outputs"],
        hint: Float[Array, " outputs"],
    ) -> Float[Array, " outputs"]:
        features = joined(described if self.encoder is None else self.encoder(described), departure)
        weights, biases = self.weights, self.biases
        if self.partition is not None:
            region = self.partition._region(None, hint, features)
            weights, biases = weights[region], biases[region]
        return biases - self.modes @ (weights @ features)


@saveable("landmarks.Judge")
class Judge(eqx.Module):
    """The log odds that a shape is on the object, from the picture under it."""

    describer: Describer
    weights: Float[Array, " units"]
    bias: Float[Array, ""]
    # A layer of rectified units on the descriptors and the departure; without it, a linear score.
    hidden_weights: Float[Array, "units features"] | None = None
    hidden_biases: Float[Array, " units"] | None = None

    def __call__(self, crop: Crop, reference: Reference, shape: Rows) -> Float[Array, ""]:
        units = self.describer(crop, reference, shape)
        if self.hidden_weights is not None and self.hidden_biases is not None:
            features = joined(units, reference.departure(shape))
            units = jax.nn.relu(self.hidden_weights @ features + self.hidden_biases)
        return self.bias - self.weights @ units


@saveable("landmarks.Region")
class Region(eqx.Module):
    """A mean shape and the cascade that serves one view of the object, at any roll."""

    mean: Float[Array, "points 2"]
    stages: tuple[Stage, ...]
    judge: Judge | None
    # The mean's size, roll, x and y in the frame of a box, for each start.
    placements: Float[Array, "starts 4"]
    # If it also serves the mirror image of its view: the point that each becomes there.
    twin: tuple[int, ...] | None = eqx.field(static=True, default=None)
    # Whether a box is measured by its diagonal, and not its area.
    diagonal: bool = eqx.field(static=True, default=False)
    unit_contrast: bool = eqx.field(static=True, default=False)

    @property
    def has_own_features(self) -> bool:
        """Whether a user's function describes its patches."""
        return any(callable(part.describer.features) for part in (*self.stages, self.judge) if part)
