"""One matrix in the solver's units: the problem that it poses, and the factors of a solution."""

import dataclasses
import functools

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
from jaxdescent.lowrank.columns import Basis, fit_columns, shortest_coefficients
from jaxdescent.lowrank.gauge import orthonormal
from jaxdescent.lowrank.hessians import Kind
from jaxdescent.lowrank.observations import Observations
from jaxdescent.lowrank.panels import Panels
from jaxdescent.lowrank.problem import Projection
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.sharding import on_each_device
from jaxdescent.runtime.trees import all_finite


class Task(eqx.Module):
    """Values have a mean square of one and weights a mean of one, so units do not matter."""

    observations: Observations
    problem: Projection
    value_unit: Scalar
    weight_unit: Scalar
    row_counts: Int[Array, " m"]
    column_counts: Int[Array, " padded"]
    rank: int = eqx.field(static=True)

    @property
    def count(self) -> Scalar:
        return self.row_counts.sum().astype(self.value_unit.dtype)

    @property
    def basis_unit(self) -> Scalar | float:
        """A ridge shares the size of the matrix between the factors."""
        return 1.0 if self.problem.ridge is None else jnp.sqrt(self.value_unit)

    def in_user_units(self, cost: Array) -> Array:
        return cost * self.value_unit * self.weight_unit * self.value_unit

    def admitted(self, basis: Basis) -> Basis:
        """A start as the problem wants it."""
        basis = jnp.where(self.row_counts[:, None] > 0, basis, 0)
        return orthonormal(basis) if self.problem.ridge is None else basis


@compiled
def pose(observations: Observations, rank: int, ridge: Scalar | None, kind: Kind) -> Task:
    rows, columns = observations.counts()
    values, weights = lax.stop_gradient((observations.values, observations.weights))
    count = jnp.maximum(rows.sum(), 1).astype(values.dtype)
    weight_unit, largest = nonzero(weights.sum() / count), nonzero(jnp.abs(values).max())
    squares = jnp.sum(weights / weight_unit * (values / largest) ** 2)
    value_unit = nonzero(largest * jnp.sqrt(squares / count))
    observations = dataclasses.replace(
        observations,
        values=observations.values / value_unit,
        weights=observations.weights / weight_unit,
    )
    if ridge is not None:
        ridge = jnp.where(ridge >= 0, ridge, jnp.nan).astype(values.dtype)
        ridge = ridge / value_unit / weight_unit
    informative = _informative(observations, columns, rank, ridge)
    idle = informative.counts()[0] == 0
    panels = informative.panels(in_order=False)
    entries = observations.shape[0] * observations.shape[1]
    # Without a ridge the basis is orthonormal, and the whole size of the matrix is in v.
    stiffness = count / rank if ridge is None else count / (rank * entries) ** 0.5
    problem = Projection(panels, ridge, idle, stiffness, kind, observations.mesh)
    return Task(observations, problem, value_unit, weight_unit, rows, columns, rank)


def _informative(
    observations: Observations, counts: Array, rank: int, ridge: Scalar | None
) -> Observations:
    """A column with no more entries than the rank fits any basis, and so says nothing of it."""
    return observations if ridge is not None else observations.only_columns(counts > rank)


def conclude(
    task: Task, found: Solution, width: np.dtype
) -> tuple[Solution, Float[Array, "n rank"], Scalar]:
    """In the user's units: the solution with its derivatives, the coefficients, and the RMS.

    Errors are those of the factors as they will be stored, in floats of this `width`.
    """
    data, ridge = task.observations, task.problem.ridge
    informative = _informative(data, task.column_counts, task.rank, ridge)
    problem = dataclasses.replace(task.problem, panels=informative.panels(in_order=True))
    basis = with_implicit_derivatives(problem, found).x
    basis = jnp.where(task.row_counts[:, None] > 0, basis, 0)

    panels = data.panels(in_order=True)
    fit_all = functools.partial(fit_all_columns, width=width)
    coefficients, squares = on_each_device(data.mesh, fit_all, panels, basis, ridge)
    coefficients, squares = coefficients[: data.shape[1]], squares.sum()
    size = 0 if ridge is None else ridge * (jnp.sum(basis**2) + jnp.sum(coefficients**2))
    cost = (squares + size) / 2
    mean = jnp.where(squares == 0, 1, squares) / nonzero(data.weights.sum())
    rms = jnp.where(squares == 0, 0, jnp.sqrt(mean)) * task.value_unit

    # The short columns were left out on the promise that they can be fitted exactly.
    unfit = cost > 1.01 * found.cost + float(np.finfo(width).eps) * task.count
    found = with_status(found, (found.success & unfit) | _is_scarce(task), Status.DEGENERATE)
    if ridge is None:
        found = with_status(found, found.success & _is_swamped(task, coefficients), Status.STALLED)
    found = with_status(found, ~all_finite((basis, coefficients, cost)), Status.NON_FINITE)
    found = dataclasses.replace(found, x=basis * task.basis_unit, cost=task.in_user_units(cost))
    return found, coefficients * (task.value_unit / task.basis_unit), rms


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
    return coefficients, jnp.sum((panels.roots * (panels.values - model)) ** 2)[None]


def _is_scarce(task: Task) -> Bool[Array, ""]:
    """Whether there are fewer entries than unknowns, and no ridge to make up for it."""
    rank, count = task.rank, task.row_counts.sum()
    unknowns = sum(jnp.minimum(k, rank).sum() for k in (task.row_counts, task.column_counts))
    unaided = task.problem.ridge is None or task.problem.ridge == 0
    return (count == 0) | ((count < unknowns - rank**2) & unaided)


def _is_swamped(task: Task, coefficients: Float[Array, "n rank"]) -> Bool[Array, ""]:
    """Whether some column's coefficients are so large that their rounding hides the others' steps.

    Float32 comes to rest at such points, and they are not minima.
    """
    counted = task.column_counts[: len(coefficients)] > task.rank
    largest = jnp.where(counted, jnp.sum(coefficients**2, axis=1), 0).max()
    usual = len(task.row_counts) * jnp.max(task.observations.values**2)
    return jnp.finfo(largest.dtype).eps * largest > 2e-4 * usual
