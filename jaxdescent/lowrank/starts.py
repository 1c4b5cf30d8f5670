"""Random starts, and two easier problems that lead them towards the best optimum.

The cost has a sharp ridge wherever the basis rows that some column observes are dependent. Such
ridges wall off local minima and slow the descent, and columns with few entries make the most.
Small weights lower those of the short columns, and a penalty on the factors smooths them all.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxdescent.core.linear.dense import nonzero
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.lowrank.arrays import module_of, on_host_or_compiled
from jaxdescent.lowrank.columns import Basis, add_gradient, fit_columns
from jaxdescent.lowrank.gauge import orthonormal
from jaxdescent.lowrank.hessians import add_grams, empty_grams
from jaxdescent.lowrank.normalized import Normalized
from jaxdescent.lowrank.panels import Panels
from jaxdescent.lowrank.problem import VariableProjection
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.sharding import on_each_device, sum_over_devices

_SWEEPS = 20
# The penalty falls between these shares of the zero-filled matrix's largest singular value.
_FIRST_PENALTY, _LAST_PENALTY = 1e-1, 1e-3
# The share of the random draw that is kept, since a penalty can shrink whole rows to nothing.
_JITTER = 1e-3
_WEIGHT_POWER, _LEAST_WEIGHT = 4, 1e-4


@compiled
def gaussian(key: PRNGKeyArray, index: Int[Array, ""], shape: tuple[int, int], dtype: str) -> Basis:
    return jax.random.normal(jax.random.fold_in(key, index), shape, dtype)


def _largest_singular_value(data: Normalized) -> Scalar:
    """Roughly, of the matrix with zeros for its missing entries."""
    return data.units.entries / math.prod(data.observations.shape) ** 0.5


@on_host_or_compiled
def at_scale(data: Normalized, draw: Basis) -> Basis:
    """`draw`, with the share of the matrix's size that a ridge would give it."""
    return draw * (_largest_singular_value(data) / len(draw)) ** 0.5


@on_host_or_compiled
def as_start(data: Normalized, basis: Basis) -> Basis:
    """With zeros in the rows that nothing observes, and orthonormal if there is no ridge."""
    basis = module_of(data, basis).where(data.row_counts[:, None] > 0, basis, 0)
    return orthonormal(basis) if data.problem.ridge is None else basis


@compiled
def alternated(
    data: Normalized, draw: Basis, continuation: Bool[Array, ""], wanted: Bool[Array, ""]
) -> Basis:
    """`draw`, after alternating least squares under a small penalty, if that is `wanted`.

    With `continuation` the penalty starts large, which leads most draws to one place.
    """
    problem, gain = data.problem, _largest_singular_value(data)
    first = jnp.where(continuation, _FIRST_PENALTY, _LAST_PENALTY).astype(draw.dtype)

    def sweep(count: Array, x: Basis) -> Basis:
        penalty = first * gain * (_LAST_PENALTY / first) ** (count.astype(x.dtype) / (_SWEEPS - 1))
        penalty = penalty if problem.ridge is None else jnp.maximum(penalty, problem.ridge)
        gradient, grams = sum_over_devices(problem.mesh, _row_systems, problem.panels, x, penalty)
        grams += penalty * jnp.eye(data.rank, dtype=x.dtype)[None]
        return x - jnp.linalg.solve(grams, (gradient + penalty * x)[..., None])[..., 0]

    x = lax.fori_loop(0, jnp.where(wanted, _SWEEPS, 0), sweep, at_scale(data, draw))
    x = orthonormal(x) if problem.ridge is None else x
    size = nonzero(jnp.sqrt(jnp.mean(x**2)))
    return x + size * jnp.where(problem.unobserved, 1, _JITTER).astype(x.dtype)[:, None] * draw


def _row_systems(panels: Panels, x: Basis, penalty: Scalar) -> tuple[Array, Array]:
    def add(total: tuple, part: Panels) -> tuple:
        fits = fit_columns(part, x, penalty)
        return add_gradient(total[0], part, fits), add_grams(total[1], part, fits, 1.0)

    gradient, grams = panels.fold(add, (jnp.zeros_like(x), empty_grams(x)))
    return gradient, grams.swapaxes(0, 1)


def reweighted(data: Normalized, wanted: Bool[Array, ""]) -> VariableProjection:
    """If `wanted`, the problem in which a column counts for more the more entries it has."""
    panels = dataclasses.replace(data.problem.panels, sqrt_weights=_sqrt_weights(data, wanted))
    return dataclasses.replace(data.problem, panels=panels)


@on_host_or_compiled
def _sqrt_weights(data: Normalized, wanted: Bool[Array, ""]) -> Array:
    xp, rank = module_of(data, wanted), data.rank

    def own(panels: Panels, longest: Array, wanted: Array) -> Array:
        lengths = panels.lengths()
        spare = xp.maximum(lengths - rank, 0) / xp.maximum(longest - rank, 1).astype(lengths.dtype)
        weights = xp.where(wanted, xp.maximum(spare**_WEIGHT_POWER, _LEAST_WEIGHT), 1)
        return panels.sqrt_weights * panels.from_tiles(xp.sqrt(weights))[:, None]

    problem = data.problem
    return on_each_device(problem.mesh, own, problem.panels, data.column_counts.max(), wanted)
