"""Ways to split a problem into regions, each with descent maps of its own (Global SDM)."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.core.linear.dense import Vector
from jaxdescent.runtime.checks import check_count, check_function
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.saving import saveable
from jaxdescent.runtime.snapshots import snapshot_of
from jaxdescent.sdm.regression import Moments

Features = Float[Array, " features"]

_MOST_SIGNS = 12


class Partition(eqx.Module):
    """Anything that can be passed as `partition=`."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """How many regions there are."""

    @abc.abstractmethod
    def _region(self, x: Any, update: Vector, features: Features) -> Int[Array, ""]: ...

    def _fitted(self, outputs: int, moments: Callable[[], Moments]) -> "Partition":
        """This partition, ready for use.

        `moments()` makes a pass over the samples: each row of its features is an update, followed
        by the features.
        """
        return self

    def _captured(self, point: Any, outputs: int, features: int) -> "Partition":
        """With any function of the user's traced as it is now, for a point like this."""
        return self


def _orthant(positive: Bool[Array, " signs"]) -> Int[Array, ""]:
    return jnp.sum(jnp.where(positive, 1 << np.arange(len(positive)), 0), dtype=jnp.int32)


def _check_signs(count: int) -> None:
    if not 1 <= count <= _MOST_SIGNS:
        raise ValueError(f"a partition takes from 1 to {_MOST_SIGNS} signs, not {count}")


@saveable("sdm.ParameterSigns")
class ParameterSigns(Partition):
    """Regions by the signs of chosen entries of the update, solution − estimate.

    Args:
        indices: Positions in the flattened parameters; k of them give 2ᵏ regions.
    """

    indices: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, indices: Sequence[int]) -> None:
        _check_signs(len(indices))
        for index in indices:
            check_count("each of indices", index)
        self.indices = tuple(map(int, indices))

    @property
    def count(self) -> int:
        return 2 ** len(self.indices)

    def _region(self, x: Any, update: Vector, features: Features) -> Int[Array, ""]:
        return _orthant(update[np.array(self.indices)] > 0)

    def _fitted(self, outputs: int, moments: Callable[[], Moments]) -> Partition:
        if max(self.indices) >= outputs:
            raise ValueError(f"partition has indices {self.indices}, for {outputs} parameters")
        return self


@saveable("sdm.PrincipalSigns")
class PrincipalSigns(Partition):
    """Regions by the signs of the leading principal components of the update and the features.

    The components are learned from the starts. The defaults are those of Xiong and De la Torre
    (2015, section 3.3), and give eight regions.

    Args:
        update: How many components of the update.
        features: How many components of the features.
    """

    update: int = eqx.field(static=True, default=2)
    features: int = eqx.field(static=True, default=1)
    _update_axes: Float[Array, "update outputs"] | None = eqx.field(default=None, kw_only=True)
    _feature_axes: Float[Array, "k features"] | None = eqx.field(default=None, kw_only=True)
    _thresholds: Float[Array, " signs"] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_count("update", self.update)
        check_count("features", self.features)
        _check_signs(self.update + self.features)

    @property
    def count(self) -> int:
        return 2 ** (self.update + self.features)

    def _region(self, x: Any, update: Vector, features: Features) -> Int[Array, ""]:
        assert self._update_axes is not None and self._feature_axes is not None
        assert self._thresholds is not None
        update = jnp.where(jnp.isnan(update), 0, update)
        scores = jnp.concatenate([self._update_axes @ update, self._feature_axes @ features])
        return _orthant(scores > self._thresholds)

    def _fitted(self, outputs: int, moments: Callable[[], Moments]) -> Partition:
        joint = moments()
        features = len(joint.feature_mean) - outputs
        if self.update > outputs or self.features > features:
            raise ValueError(
                f"partition asks for {self.update} and {self.features} components, but there are "
                f"only {outputs} parameters and {features} features"
            )
        return _with_axes(self, joint, outputs)


@compiled
def _with_axes(partition: PrincipalSigns, joint: Moments, outputs: int) -> PrincipalSigns:
    gram = joint.gram(centred=True)
    update_axes = _leading_axes(gram[:outputs, :outputs], partition.update)
    feature_axes = _leading_axes(gram[outputs:, outputs:], partition.features)
    # Updates are split at zero, which they approach as the stages go by; features at their mean.
    centre = feature_axes @ joint.feature_mean[outputs:]
    return dataclasses.replace(
        partition,
        _update_axes=update_axes,
        _feature_axes=feature_axes,
        _thresholds=jnp.pad(centre, (partition.update, 0)),
    )


def _leading_axes(gram: Float[Array, "n n"], count: int) -> Float[Array, "count n"]:
    """The leading eigenvectors, by subspace iteration: a full decomposition costs n³."""
    shape = (len(gram), min(len(gram), count + 16))
    basis = jnp.asarray(np.random.default_rng(0).normal(size=shape), gram.dtype)
    for _ in range(8):
        basis = jnp.linalg.qr(gram @ basis)[0]
    axes = (basis @ jnp.linalg.eigh(basis.T @ gram @ basis)[1]).T[::-1][:count]
    largest = jnp.take_along_axis(axes, jnp.abs(axes).argmax(axis=1, keepdims=True), axis=1)
    return axes * jnp.sign(largest)


@saveable("sdm.Regions")
class Regions(Partition):
    """Regions by a function of your own.

    Args:
        function: `function(x, update, features)` gives an integer from 0 to `number` − 1. `x` is
            the estimate, `update` the flat step from it to the solution (or to the hint), and
            `features` the flat residual at it.
        number: How many regions there are.
    """

    function: Callable[[Any, Vector, Features], Any]
    number: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_function("function", self.function, "(x, update, features)", optional=False)
        check_count("number", self.number, 1)

    @property
    def count(self) -> int:
        return self.number

    def _captured(self, point: Any, outputs: int, features: int) -> Partition:
        dtype = jax.tree.leaves(point)[0].dtype
        vectors = (jax.ShapeDtypeStruct((size,), dtype) for size in (outputs, features))
        return Regions(snapshot_of("function", self.function, point, *vectors), self.number)

    def _region(self, x: Any, update: Vector, features: Features) -> Int[Array, ""]:
        region = jnp.asarray(self.function(x, update, features))
        if region.size != 1 or jnp.issubdtype(region.dtype, jnp.inexact):
            raise TypeError(
                f"a partition's function must return one integer, not {region.dtype}{region.shape}"
            )
        return region.reshape(()).astype(jnp.int32)
