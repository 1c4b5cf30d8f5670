"""One matrix in the solver's units: the problem that it poses, and the factors of a solution."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.core.linear.dense import nonzero
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.core.solver.implicit import with_implicit_derivatives
from jaxdescent.core.solver.loop import with_status
from jaxdescent.core.solver.solution import Solution
from jaxdescent.core.solver.status import Status
from jaxdescent.lowrank.arrays import module_of, on_host_or_compiled
from jaxdescent.lowrank.columns import Basis, fit_columns, shortest_coefficients
from jaxdescent.lowrank.hessians import HessianKind
from jaxdescent.lowrank.observations import Observations
from jaxdescent.lowrank.panels import Panels
from jaxdescent.lowrank.problem import VariableProjection
from jaxdescent.runtime.sharding import on_each_device
from jaxdescent.runtime.trees import all_finite


class Units(NamedTuple):
    """What the solver's numbers are multiplied by, to give the user's."""

    value: Scalar
    weight: Scalar
    basis: Scalar  # A ridge shares the size of the matrix between the factors.
    entries: Scalar  # how many are observed, which is twice the cost of fitting nothing

    def of_cost(self, cost: Any) -> Array:
        return cost * self.value * self.weight * self.value


class Normalized(eqx.Module):
    """Values have a mean square of one and weights a mean of one, so units do not matter."""

    observations: Observations
    problem: VariableProjection
    units: Units
    row_counts: Int[Array, " m"]
    column_counts: Int[Array, " padded"]
    rank: int = eqx.field(static=True)


@on_host_or_compiled
def normalize(
    observations: Observations, rank: int, ridge: Scalar | None, kind: HessianKind
) -> Normalized:
    xp, (rows, columns) = module_of(observations, ridge), observations.counts()
    values, weights = observations.values, observations.weights
    if xp is jnp:
        values, weights = lax.stop_gradient((values, weights))

    def unit(size: Scalar) -> Scalar:
        return xp.where(size > 0, size, 1)

    count = xp.maximum(rows.sum(), 1).astype(values.dtype)
    weight_unit, largest = unit(weights.sum() / count), unit(xp.abs(values).max())
    squares = xp.sum(weights / weight_unit * (values / largest) ** 2)
    value_unit = unit(largest * xp.sqrt(squares / count))
    observations = dataclasses.replace(
        observations,
        values=observations.values / value_unit,
        weights=observations.weights / weight_unit,
    )
    if ridge is not None:
        ridge = xp.where(ridge >= 0, ridge, np.nan).astype(values.dtype) / value_unit / weight_unit
    informative = _informative(observations, columns, rank, ridge)
    unobserved = informative.counts()[0] == 0
    panels = informative.panels(in_order=False)
    entries = observations.shape[0] * observations.shape[1]
    # Without a ridge the basis is orthonormal, and the whole size of the matrix is in v.
    curvature = count / rank if ridge is None else count / (rank * entries) ** 0.5
    problem = VariableProjection(panels, ridge, unobserved, curvature, kind, observations.mesh)
    basis_unit = xp.ones_like(value_unit) if ridge is None else xp.sqrt(value_unit)
    units = Units(value_unit, weight_unit, basis_unit, count)
    return Normalized(observations, problem, units, rows, columns, rank)


def _informative(
    observations: Observations, counts: Array, rank: int, ridge: Scalar | None
) -> Observations:
    """A column with no more entries than the rank fits any basis, and so says nothing of it."""
    return observations if ridge is not None else observations.only_columns(counts > rank)


def recover_factors(
    data: Normalized, found: Solution, width: np.dtype
) -> tuple[Solution, Float[Array, "n rank"], Scalar]:
    """In the user's units: the solution with its derivatives, the coefficients, and the RMS.

    Errors are those of the factors as they will be stored, in floats of this `width`.
    """
    observations, ridge = data.observations, data.problem.ridge
    informative = _informative(observations, data.column_counts, data.rank, ridge)
    problem = dataclasses.replace(data.problem, panels=informative.panels(in_order=True))
    basis = with_implicit_derivatives(problem, found).x
    basis = jnp.where(data.row_counts[:, None] > 0, basis, 0)

    panels = observations.panels(in_order=True)
    fit_all = functools.partial(fit_all_columns, width=width)
    coefficients, squares = on_each_device(observations.mesh, fit_all, panels, basis, ridge)
    coefficients, squares = coefficients[: observations.shape[1]], squares.sum()
    size = 0 if ridge is None else ridge * (jnp.sum(basis**2) + jnp.sum(coefficients**2))
    cost = (squares + size) / 2
    mean = jnp.where(squares == 0, 1, squares) / nonzero(observations.weights.sum())
    rms = jnp.where(squares == 0, 0, jnp.sqrt(mean)) * data.units.value

    # The short columns were left out on the assumption that they can be fitted exactly.
    unfit = cost > 1.01 * found.cost + float(np.finfo(width).eps) * data.units.entries
    found = with_status(
        found, (found.success & unfit) | _is_underdetermined(data), Status.DEGENERATE
    )
    if ridge is None:
        found = with_status(
            found, found.success & _is_ill_conditioned(data, coefficients), Status.STALLED
        )
    found = with_status(found, ~all_finite((basis, coefficients, cost)), Status.NON_FINITE)
    found = dataclasses.replace(found, x=basis * data.units.basis, cost=data.units.of_cost(cost))
    return found, coefficients * (data.units.value / data.units.basis), rms


def fit_all_columns(
    panels: Panels, basis: Basis, ridge: Scalar | None, width: np.dtype
) -> tuple[Float[Array, "columns rank"], Float[Array, " 1"]]:
    """The coefficients of panels in order, and the squared errors that they really leave."""
    coefficients = shortest_coefficients(fit_columns(panels, basis, ridge))
    if width != basis.dtype:
        bits = np.finfo(width).nexp, np.finfo(width).nmant
        basis, coefficients = (lax.reduce_precision(a, *bits) for a in (basis, coefficients))
    by_tile = coefficients.reshape(panels.tiles, -1, basis.shape[1]).swapaxes(1, 2)
    model = jnp.sum(panels.from_rows(basis) * panels.from_tiles(by_tile)[:, :, None], axis=1)
    return coefficients, jnp.sum((panels.sqrt_weights * (panels.values - model)) ** 2)[None]


def _is_underdetermined(data: Normalized) -> Bool[Array, ""]:
    """Whether there are fewer entries than unknowns, and no ridge to make up for it."""
    rank, count = data.rank, data.row_counts.sum()
    unknowns = sum(jnp.minimum(k, rank).sum() for k in (data.row_counts, data.column_counts))
    unaided = data.problem.ridge is None or data.problem.ridge == 0
    return (count == 0) | ((count < unknowns - rank**2) & unaided)


def _is_ill_conditioned(data: Normalized, coefficients: Float[Array, "n rank"]) -> Bool[Array, ""]:
    """Whether some column's coefficients are so large that their rounding hides the others' steps.

    Float32 comes to rest at such points, and they are not minima.
    """
    counted = data.column_counts[: len(coefficients)] > data.rank
    largest = jnp.where(counted, jnp.sum(coefficients**2, axis=1), 0).max()
    usual = len(data.row_counts) * jnp.max(data.observations.values**2)
    return jnp.finfo(largest.dtype).eps * largest > 2e-4 * usual
