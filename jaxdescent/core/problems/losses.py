"""Robust losses: the cost is ½ Σ ρ(s), where s is a squared residual, or a block's sum of them.

Each default scale keeps 95% of the efficiency of least squares under noise of unit variance.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.core.linear.dense import Weighting
from jaxdescent.runtime.checks import check_count, check_number
from jaxdescent.runtime.saving import saveable

Squares = Float[Array, " blocks"]
Number = float | Float[Array, ""]

_TAIL, _LEAST_CURVATURE = 6, 0.05  # in units of the scale; as a share of the weight


class Loss(eqx.Module):
    """Anything that can be passed as `loss=`."""

    block: int = eqx.field(static=True, default=1, kw_only=True)

    def __check_init__(self) -> None:
        check_count("block", self.block, 1)

    @abc.abstractmethod
    def __call__(self, squares: Squares) -> Squares:
        """ρ(s)."""

    @abc.abstractmethod
    def weights(self, squares: Squares) -> Squares:
        """ρ′(s): the weight of each block in a reweighted least-squares step."""

    def weighting(self, residuals: Squares) -> Weighting:
        """What a step makes of each residual, where each is a block of its own."""
        weights = self.weights(residuals**2)
        return Weighting(weights, weights, self(residuals**2))

    def among(self, share: Float[Array, ""]) -> "Loss":
        """The same loss, where only this share of the residuals count and the rest are zero."""
        return self

    def in_units(self, unit: Float[Array, ""]) -> "Loss":
        """The same loss, for residuals that have been divided by `unit`."""
        return self


class _Scaled(Loss):
    """ρ(s) = c²·shape(s / c²), for a scale c in the units of the residual."""

    scale: eqx.AbstractVar[Number]

    def __check_init__(self) -> None:
        check_number("scale", self.scale, ends="()")

    @abc.abstractmethod
    def _shape(self, z: Squares) -> Squares: ...

    @abc.abstractmethod
    def _slope(self, z: Squares) -> Squares: ...

    def in_units(self, unit: Float[Array, ""]) -> "Loss":
        return eqx.tree_at(lambda loss: loss.scale, self, self.scale / unit)

    def weighting(self, residuals: Squares) -> Weighting:
        z = residuals**2 * (1 / jnp.asarray(self.scale, residuals.dtype) ** 2)
        weights, change = jax.jvp(self._slope, (z,), (2 * z,))
        return Weighting(weights, _curvatures(z, weights, weights + change), self(residuals**2))

    def __call__(self, squares: Squares) -> Squares:
        unit = jnp.asarray(self.scale, squares.dtype) ** 2
        return unit * self._shape(squares * (1 / unit))

    def weights(self, squares: Squares) -> Squares:
        return self._slope(squares * (1 / jnp.asarray(self.scale, squares.dtype) ** 2))


@saveable("Huber")
class Huber(_Scaled):
    """ρ(s) = s up to c², then 2c√s − c². Convex, so it adds no minima.

    Args:
        scale: c, the size of residual at which the loss turns linear.
        block: This many consecutive residuals count as one, such as 2 for an image point.
    """

    scale: Number = 1.345

    def _shape(self, z: Squares) -> Squares:
        return jnp.where(z > 1, 2 * z * self._slope(z) - 1, z)

    def _slope(self, z: Squares) -> Squares:
        return _inverse_root(jnp.maximum(z, 1))

    def weighting(self, residuals: Squares) -> Weighting:
        # The same without a square root, which would double the time of a small model's step.
        scale, size = jnp.asarray(self.scale, residuals.dtype), jnp.abs(residuals)
        capped, weights = jnp.minimum(size, scale), scale / jnp.maximum(size, scale)
        curvatures = _curvatures(
            (size * (1 / scale)) ** 2, weights, jnp.where(size > scale, 0, weights)
        )
        return Weighting(weights, curvatures, capped * (2 * size - capped))


@saveable("SoftL1")
class SoftL1(_Scaled):
    """ρ(s) = 2c²(√(1 + s/c²) − 1), a smooth form of `Huber`, with the same arguments."""

    scale: Number = 1.287

    def _shape(self, z: Squares) -> Squares:
        return 2 * z / (jnp.sqrt(1 + z) + 1)

    def _slope(self, z: Squares) -> Squares:
        return _inverse_root(1 + z)


@saveable("Cauchy")
class Cauchy(_Scaled):
    """ρ(s) = c² ln(1 + s/c²): the pull of an outlier fades with distance. Arguments as `Huber`."""

    scale: Number = 2.385

    def _shape(self, z: Squares) -> Squares:
        return jnp.log1p(z)

    def _slope(self, z: Squares) -> Squares:
        return 1 / (1 + z)


@saveable("Tukey")
class Tukey(_Scaled):
    """ρ(s) = c²(1 − (1 − s/c²)³)/3 up to c², then constant. Arguments as `Huber`.

    Residuals past c have no pull at all, so the start must be good.
    """

    scale: Number = 4.685

    def _shape(self, z: Squares) -> Squares:
        z = jnp.minimum(z, 1)
        return z * (1 - z + z * z / 3)

    def _slope(self, z: Squares) -> Squares:
        return (1 - jnp.minimum(z, 1)) ** 2


@saveable("Trimmed")
class Trimmed(Loss):
    """Least trimmed squares: ρ(s) = 0 for the largest residuals, and s for the rest.

    Args:
        fraction: The share of residuals that are outliers, and are left out.
        block: This many consecutive residuals count as one, such as 2 for an image point.
    """

    fraction: Number = 0.25

    def __check_init__(self) -> None:
        check_number("fraction", self.fraction, 0, 1)

    def among(self, share: Float[Array, ""]) -> "Loss":
        return eqx.tree_at(lambda loss: loss.fraction, self, self.fraction * share)

    def __call__(self, squares: Squares) -> Squares:
        return self.weights(squares) * squares

    def weights(self, squares: Squares) -> Squares:
        squares, count = lax.stop_gradient(squares), len(squares)
        kept = jnp.maximum(count - jnp.round(self.fraction * count).astype(jnp.int32), 1)
        cut = jnp.sort(squares)[kept - 1]
        # Residuals that tie at the cut share what is left of the quota.
        below, tied = squares < cut, squares == cut
        share = (kept - below.sum(dtype=kept.dtype)).astype(cut.dtype) / tied.sum(dtype=cut.dtype)
        return jnp.where(below, 1, jnp.where(tied, share, 0))


def _curvatures(z: Squares, weights: Squares, exact: Squares) -> Squares:
    """The `exact` curvature ρ′ + 2sρ″ converges in fewer steps, but vanishes far from the answer.

    So only the tail of the noise gets it, and residuals beyond that keep their weights ρ′.
    """
    return jnp.where(z < _TAIL**2, jnp.maximum(exact, _LEAST_CURVATURE * weights), weights)


def _inverse_root(z: Squares) -> Squares:
    """XLA does not vectorise `rsqrt` in float64, and makes one of a division by a root."""
    return jnp.sqrt(1 / z)


def read_loss(loss: Loss | None) -> Loss | None:
    """A checked loss, whose Python integers are floats so that a new one compiles nothing."""
    check_loss(loss)
    return jax.tree.map(lambda leaf: float(leaf) if isinstance(leaf, int) else leaf, loss)


def check_loss(loss: object) -> None:
    if loss is not None and not isinstance(loss, Loss):
        raise TypeError(f"loss must be None or a loss such as jd.Huber(1.0), not {loss!r}")


def noise_variance(
    residuals: Array, weights: Array, slopes: Array, counted: Array, rank: Array
) -> Float[Array, ""]:
    """Σψ²/(m − rank) · mean(w)/mean(ψ′)², where ψ = w·r (Huber, Robust Statistics, chapter 7).

    `slopes` are ψ′ − w, and `counted` marks the residuals that count.
    """
    counted &= weights > 0
    count = counted.sum(dtype=residuals.dtype)
    mean_weight, mean_slope = (
        jnp.sum(jnp.where(counted, part, 0)) / count for part in (weights, weights + slopes)
    )
    spare = count - rank.astype(count.dtype)
    variance = jnp.sum((weights * residuals) ** 2) / spare * mean_weight / mean_slope**2
    return jnp.where((spare > 0) & (mean_slope > 0), variance, jnp.inf)
