"""Random starts, and two easier problems that lead them towards the best optimum.

The cost has a sharp ridge wherever the basis rows that some column observes are dependent. Such
ridges wall off local minima and slow the descent, and columns with few entries make the most.
A penalty on the factors smooths them all, and small weights lower those of the short columns.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxdescent.core.linear.dense import nonzero
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.lowrank.columns import Basis, add_gradient, fit_columns
from jaxdescent.lowrank.gauge import orthonormal
from jaxdescent.lowrank.hessians import add_grams, empty_grams
from jaxdescent.lowrank.panels import Panels
from jaxdescent.lowrank.problem import Projection
from jaxdescent.runtime.sharding import on_each_device, sum_over_devices

_SWEEPS = 20
# The penalty falls between these shares of the zero-filled matrix's largest singular value.
_FIRST_PENALTY, _LAST_PENALTY = 1e-1, 1e-3
# The share of the random draw that is kept, since a penalty can shrink whole rows to nothing.
_JITTER = 1e-3
_GRADING_POWER, _LEAST_WEIGHT = 4, 1e-4


def random_basis(
    problem: Projection, key: PRNGKeyArray, rank: int, gain: Scalar, smooth: Bool[Array, ""]
) -> Basis:
    """A Gaussian basis; if `smooth`, after alternating least squares under a falling penalty.

    `gain` is about the largest singular value of the matrix with zeros for its missing entries.
    """
    m = len(problem.idle)
    draw = jax.random.normal(key, (m, rank), gain.dtype)

    def sweep(count: Array, x: Basis) -> Basis:
        fall = (_LAST_PENALTY / _FIRST_PENALTY) ** (count.astype(gain.dtype) / (_SWEEPS - 1))
        penalty = _FIRST_PENALTY * gain * fall
        penalty = penalty if problem.ridge is None else jnp.maximum(penalty, problem.ridge)
        gradient, grams = sum_over_devices(problem.mesh, _row_systems, problem.panels, x, penalty)
        grams += penalty * jnp.eye(rank, dtype=x.dtype)[None]
        return x - jnp.linalg.solve(grams, (gradient + penalty * x)[..., None])[..., 0]

    x = lax.fori_loop(0, jnp.where(smooth, _SWEEPS, 0), sweep, draw * jnp.sqrt(gain / m))
    x = orthonormal(x) if problem.ridge is None else x
    size = nonzero(jnp.sqrt(jnp.mean(x**2)))
    return x + size * jnp.where(problem.idle, 1, _JITTER).astype(x.dtype)[:, None] * draw


def _row_systems(panels: Panels, x: Basis, penalty: Scalar) -> tuple[Array, Array]:
    def add(total: tuple, part: Panels) -> tuple:
        fits = fit_columns(part, x, penalty)
        return add_gradient(total[0], part, fits), add_grams(total[1], part, fits, 1.0)

    gradient, grams = panels.fold(add, (jnp.zeros_like(x), empty_grams(x)))
    return gradient, grams.swapaxes(0, 1)


def graded(
    problem: Projection, rank: int, longest: Int[Array, ""], wanted: Bool[Array, ""]
) -> Projection:
    """If `wanted`, the problem in which a column counts for more the more entries it has."""

    def regrade(panels: Panels, longest: Array, wanted: Array) -> Array:
        lengths = panels.lengths()
        spare = jnp.maximum(lengths - rank, 0) / jnp.maximum(longest - rank, 1).astype(
            lengths.dtype
        )
        weights = jnp.where(wanted, jnp.maximum(spare**_GRADING_POWER, _LEAST_WEIGHT), 1)
        return panels.roots * panels.from_tiles(jnp.sqrt(weights))[:, None]

    roots = on_each_device(problem.mesh, regrade, problem.panels, longest, wanted)
    return dataclasses.replace(problem, panels=dataclasses.replace(problem.panels, roots=roots))
