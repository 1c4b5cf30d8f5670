"""The parts of a model, each of which acts on one shape in one crop."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxdescent.image import descriptors
from jaxdescent.landmarks.crops import OBJECT_PIXELS, Crop
from jaxdescent.landmarks.geometry import frame_of, to_points, to_vector
from jaxdescent.runtime.saving import saveable
from jaxdescent.sdm.partitions import Features, Partition

Shape = Complex[Any, " points"]


@saveable("landmarks.Describer")
class Describer(eqx.Module):
    """Descriptors at some of a shape's points, scaled and turned with the shape."""

    points: Int[Array, " patches"]
    patch_size: Float[Array, ""]
    features: str | Callable[[Array], Array] = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    bins: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    def __call__(self, crop: Crop, mean: Shape, shape: Shape) -> Features:
        gaps = self.cells * self.samples
        step = frame_of(mean, shape).turn[0] * (self.patch_size * OBJECT_PIXELS / gaps)
        centres = to_points(shape)[self.points] * OBJECT_PIXELS + (len(crop) - 1) / 2
        patches = descriptors.cut_patches(crop, centres, to_points(step), gaps + 1)
        if callable(self.features):
            return jax.vmap(self.features)(patches).astype(jnp.float32).ravel()
        describe = descriptors.hog if self.features == "hog" else descriptors.sift
        return describe(patches, self.cells, self.bins).ravel()


@saveable("landmarks.Stage")
class Stage(eqx.Module):
    """One step Δx = b − R·φ, taken in the shape's own frame; Global SDM has one for each region.

    Beside the descriptors, φ holds the shape's departure from the mean. The map thus learns to
    pull an implausible shape back, with no separate shape model.
    """

    describer: Describer
    shape_gain: Float[Array, ""]
    weights: Float[Array, "*regions modes features"]
    biases: Float[Array, "*regions outputs"]
    # R = modes @ weights, which is quicker to apply and to store.
    modes: Float[Array, "outputs modes"]
    partition: Partition | None = None

    def __call__(self, crop: Crop, mean: Shape, shape: Shape, previous: Shape) -> Shape:
        features = observe(self.describer, self.shape_gain, crop, mean, shape)
        weights, biases = self.weights, self.biases
        if self.partition is not None:
            region = self.partition._region(None, hinted_update(mean, shape, previous), features)
            weights, biases = weights[region], biases[region]
        x, y = (biases - self.modes @ (weights @ features)).reshape(2, -1)
        return shape + frame_of(mean, shape).turn * jax.lax.complex(x, y)


def observe(describer: Describer, gain: Array, crop: Crop, mean: Shape, shape: Shape) -> Features:
    departure = to_vector(frame_of(mean, shape).localise(shape) - mean)
    return jnp.concatenate([describer(crop, mean, shape), gain * departure])


def hinted_update(mean: Shape, shape: Shape, previous: Shape) -> Float[Array, " outputs"]:
    """The step to the previous frame's shape, which stands in for the unknown solution.

    The rigid part is left out, since that is what changes most between frames.
    """
    now, before = (frame_of(mean, one).localise(one) for one in (shape, previous))
    return to_vector(before - now)


@saveable("landmarks.Judge")
class Judge(eqx.Module):
    """How much the picture under a shape looks like the object, from 0 to 1."""

    describer: Describer
    weights: Float[Array, " features"]
    bias: Float[Array, ""]

    def __call__(self, crop: Crop, mean: Shape, shape: Shape) -> Float[Array, ""]:
        score = self.bias - self.weights @ self.describer(crop, mean, shape)
        return jnp.where(jnp.isnan(score), 0, jax.nn.sigmoid(score))
