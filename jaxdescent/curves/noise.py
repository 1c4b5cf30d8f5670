"""One member's data, and the residuals that its noise calls for."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxdescent.core.solver.status import Status
from jaxdescent.curves.members import broadcasts

Points = Float[Array, " points"]


class Fault(enum.IntEnum):
    """What is wrong with a member's data, which says more than its status does."""

    NONE = 0
    MASKED = 1
    TOO_FEW = 2
    CONSTANT = 3
    INFINITE = 4
    SIGMA = 5
    NEGATIVE = 6


FAULTS = {
    Fault.MASKED: (Status.INFEASIBLE, "Outside the mask, so not fitted."),
    Fault.TOO_FEW: (Status.DEGENERATE, "Fewer points than parameters. Fix some, or add data."),
    Fault.CONSTANT: (Status.DEGENERATE, "The data are blank or constant. Leave them out by mask."),
    Fault.INFINITE: (Status.NON_FINITE, "y holds infinity. Make it NaN to leave that point out."),
    Fault.SIGMA: (
        Status.INFEASIBLE,
        "sigma is not positive. Make it NaN to leave a point out; "
        'for counts, pass noise="poisson" in its place.',
    ),
    Fault.NEGATIVE: (
        Status.INFEASIBLE,
        "Poisson noise needs counts, and a model, that are not negative. "
        "Clip y at zero, or fit the offset; bound the background at zero.",
    ),
}


class Data(NamedTuple):
    """A data set as a real vector. A point that is left out has y and weight zero."""

    y: Points
    weights: Points  # 1 / sigma
    whitening: Float[Array, "points points"] | None  # for correlated noise

    @property
    def counted(self) -> Bool[Array, " points"]:
        return self.weights > 0


def as_points(values: Inexact[Array, "..."]) -> Points:
    values = values.ravel()
    return jnp.concatenate([values.real, values.imag]) if values.dtype.kind == "c" else values


def without_gaps(x: list[Array], shape: tuple[int, ...]) -> tuple[list[Array], Any]:
    """`x` with a harmless value for each NaN, and which points of a data set had none."""
    known, filled = True, []
    for array in x:
        extra = max(array.ndim - len(shape), 0)
        if array.dtype.kind == "f" and array.ndim and broadcasts(array.shape[extra:], shape):
            gaps = jnp.isnan(array)
            known &= jnp.broadcast_to(~gaps.any(tuple(range(extra))), shape)
            array = jnp.where(gaps, jnp.max(jnp.where(gaps, -jnp.inf, array)), array)
        filled.append(array)
    return filled, known


def observe(
    y: Array, sigma: Array | None, matrix: Array | None, known: Any, poisson: bool
) -> tuple[Data, Int[Array, ""]]:
    """The points that count, and the `Fault` in them."""
    known &= ~jnp.isnan(y)
    if matrix is not None:
        sigma = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    deviation = jnp.broadcast_to(jnp.ones((), y.real.dtype) if sigma is None else sigma, y.shape)
    known &= ~jnp.isnan(deviation) & (deviation != jnp.inf)
    copies = 2 if y.dtype.kind == "c" else 1
    known, deviation = jnp.tile(known.ravel(), copies), jnp.tile(deviation.ravel(), copies)
    y = jnp.where(known, as_points(y), 0)
    unusable, whitening = (known & (deviation <= 0)).any(), None
    if matrix is not None:
        identity = jnp.eye(len(y), dtype=y.dtype)
        factor = jnp.linalg.cholesky(jnp.where(known[:, None] & known[None], matrix, identity))
        whitening = jsl.solve_triangular(factor, identity, lower=True)
        unusable |= ~jnp.isfinite(factor).all()
    fault = jnp.where(poisson & (y < 0).any(), Fault.NEGATIVE.value, Fault.NONE.value)
    fault = jnp.where(unusable, Fault.SIGMA.value, fault)
    fault = jnp.where(jnp.isinf(y).any(), Fault.INFINITE.value, fault)
    weights = jnp.where(known, 1 / jnp.where(known & (deviation > 0), deviation, 1), 0)
    return Data(y, weights, whitening), fault


def gaussian_residuals(values: Points, data: Data) -> Points:
    errors = jnp.where(data.counted, values - data.y, 0)
    return errors * data.weights if data.whitening is None else data.whitening @ errors


def least_mean(dtype: Any) -> float:
    """A mean count that is as good as zero."""
    return float(jnp.finfo(dtype).eps) ** 0.6


def deviance_residuals(mean: Points, data: Data) -> Points:
    """Signed roots of 2(μ − y + y ln(y/μ)), whose least squares is the Poisson likelihood.

    Below a mean of nearly zero they go on as steep straight lines, so that a model which
    touches or crosses zero has a finite cost and is pushed back.
    """
    floor, empty = least_mean(mean.dtype), data.y == 0
    mean = jnp.where(data.counted, mean, 1)
    low = mean < floor
    y, above = jnp.where(empty, 1, data.y), jnp.where(low, floor, mean)
    excess = (above - y) / y
    # 2(u − ln(1 + u))/u² is 0/0 where the model meets the data.
    near = jnp.abs(excess) < float(jnp.finfo(mean.dtype).eps) ** (1 / 6)
    u = jnp.where(near, 1, excess)
    series = 1 + excess * (-2 / 3 + excess * (1 / 2 + excess * (-2 / 5 + excess / 3)))
    ratio = jnp.where(near, series, 2 * (u - jnp.log(above / y)) / (u * u))
    root = jnp.sqrt(jnp.where(empty, 2 * above, y * ratio))
    residuals = jnp.where(empty, root, excess * root)
    residuals += jnp.where(low, (mean - floor) * (2 / floor) ** 0.5, 0)
    return jnp.where(data.counted, residuals, 0)


def pearson(data: Data, mean: Points) -> Data:
    """Counts as Gaussian data of variance `mean`, whose JᵀJ is the Fisher information."""
    variance = jnp.maximum(jnp.where(data.counted, mean, 1), least_mean(mean.dtype))
    return data._replace(weights=data.weights / jnp.sqrt(variance))
