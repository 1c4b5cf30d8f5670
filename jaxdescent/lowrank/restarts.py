"""Solves from one start after another, until enough of them agree on the least cost.

A guided start first solves an easier problem. That finds the best optimum of most matrices, but it
leads different draws to the same place, right or wrong. So the other starts are plain draws, and
no two guided ones count as agreeing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxdescent.core.methods.method import Method
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.core.solver.loop import Limits
from jaxdescent.core.solver.solution import Solution
from jaxdescent.lowrank.arrays import module_of
from jaxdescent.lowrank.columns import Basis
from jaxdescent.lowrank.normalized import Normalized, Units
from jaxdescent.lowrank.problem import VariableProjection
from jaxdescent.lowrank.starts import alternated, as_start, at_scale, gaussian, reweighted
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import is_traced
from jaxdescent.runtime.loops import Iteration, iterate
from jaxdescent.runtime.trees import zeros_like_shapes

Progress = Callable[[int, float, float], object]

# The solve of the easier problem only has to find the right valley.
_GUIDED_STEPS, _GUIDED_TOL = 30, 1e-2
_GUIDED_EVERY = 3
_EASY_STEPS = 30  # more than a start takes where entries are missing at random
_MOST_MINIMA = 16  # that are told apart


class SearchOptions(eqx.Module):
    """Start 0 is `init` if there is one. Counts are arrays, so they compile nothing."""

    method: Method
    init: Basis | None
    key: PRNGKeyArray | None  # None: no start is random
    tol: Scalar
    max_steps: Int[Array, ""]
    restarts: Int[Array, ""]
    agree: Int[Array, ""]
    history_rows: int = eqx.field(static=True)
    alternates: bool = eqx.field(static=True)  # guided starts begin with alternating least squares
    large: bool = eqx.field(static=True)  # steps are so dear that all starts do


class SearchState(NamedTuple):
    best: Solution
    starts: Int[Array, ""]
    steps: Int[Array, ""]
    agreeing: Int[Array, ""]  # the starts that ended at the best cost
    guided_agrees: Bool[Array, ""]  # whether a guided one is among them
    minima: Float[Array, " most"]  # the different costs at which starts converged, then NaN

    @classmethod
    def before(cls, placeholder: Solution) -> "SearchState":
        zero, minima = np.int32(0), np.full(_MOST_MINIMA, np.nan, placeholder.cost.dtype)
        fields: list[Any] = [zero, zero, zero, np.False_, minima]
        return cls(placeholder, *fields)

    def is_done(self, options: SearchOptions) -> Bool[Array, ""]:
        """Each other minimum shows how easily starts could agree on a wrong one.

        Long descents are a sign of such minima, before any has been met.
        """
        xp = module_of(self)
        is_rugged = (self.steps > _EASY_STEPS * self.starts) & (options.agree > 1)
        others = xp.maximum(xp.isfinite(self.minima).sum() - 1, is_rugged)
        return (self.starts >= options.restarts) | (self.agreeing >= options.agree + others)


def search_in_steps(
    data: Normalized, options: SearchOptions, progress: Progress | None
) -> SearchState:
    """A compiled call for each solve, so that the search can be followed and interrupted."""
    state, index, guided_agrees = None, np.int32(0), np.False_
    units = jax.device_get(data.units)
    while state is None or not state.is_done(options):
        guided = _is_guided(options, index, guided_agrees)
        found = _from_start(data, options, index, guided)
        with np.errstate(all="ignore"):
            state = _recorded(state or SearchState.before(found), found, guided, options.tol, units)
            costs = units.of_cost(np.stack([found.cost, state.best.cost]))
        index, guided_agrees = np.int32(state.starts), state.guided_agrees
        if progress is not None:
            progress(int(index), *costs.tolist())
    return state


@compiled
def search(data: Normalized, options: SearchOptions) -> SearchState:
    """The same as one program, for `jit`, `vmap` and `grad`."""
    attempt = compiled(_from_start)  # so that it is traced once

    def advanced(state: SearchState) -> SearchState:
        guided = _is_guided(options, state.starts, state.guided_agrees)
        found = attempt(data, options, state.starts, guided)
        return _recorded(state, found, guided, options.tol, data.units)

    def body(state: SearchState) -> Iteration:
        state = advanced(state)
        return Iteration(state, state.is_done(options), state)

    zero, no = jnp.int32(0), jnp.array(False)
    if options.key is None:
        found = _from_start(*lax.stop_gradient((data, options)), zero, no)
        return _recorded(SearchState.before(found), found, no, options.tol, data.units)
    shapes = jax.eval_shape(lambda: attempt(data, options, zero, no))
    return iterate(body, jax.tree.map(jnp.asarray, SearchState.before(zeros_like_shapes(shapes))))[
        0
    ]


def _is_guided(options: SearchOptions, index: Any, guided_agrees: Any) -> Bool[Array, ""]:
    first = int(options.init is not None)
    return (index >= first) & ((index - first) % _GUIDED_EVERY == 0) & ~guided_agrees


def _from_start(data: Normalized, options: SearchOptions, index: Any, guided: Any) -> Solution:
    """One start's solution: traced if the arguments are, and otherwise in NumPy arrays."""
    xp = jnp if is_traced((data, index)) else np
    fetch = jax.device_get if xp is np else lambda tree: tree
    limits = Limits(options.tol, options.max_steps, options.history_rows)
    basis = None if options.init is None else fetch(options.init / data.units.basis)
    if options.key is not None:
        is_random = (index > 0) | (basis is None)
        shape = (data.observations.shape[0], data.rank)
        draw = fetch(gaussian(options.key, index, shape, options.tol.dtype.name))
        if options.alternates:
            draw = alternated(data, draw, guided, is_random & (guided | options.large))
        else:
            draw = at_scale(data, draw)
        basis = fetch(draw) if basis is None else xp.where(is_random, fetch(draw), basis)
    assert basis is not None
    basis = fetch(as_start(data, basis))
    # Beside a ridge, small weights would shrink the factors to the saddle point at zero.
    may_reweight = options.key is not None and not options.large and data.problem.ridge is None
    if not may_reweight or (xp is np and not guided):
        return fetch(_solve(options.method, data.problem, basis, limits))

    def stage(carry: tuple, easier: Any) -> tuple:
        few = xp.where(guided, xp.minimum(_GUIDED_STEPS, limits.steps), 0)
        own = limits._replace(
            tol=xp.where(easier, _GUIDED_TOL, limits.tol), steps=xp.where(easier, few, limits.steps)
        )
        found = fetch(_solve(options.method, reweighted(data, easier), carry[0], own))
        return (found.x, carry[1] + found.steps), found

    carry = (basis, xp.int32(0))
    if xp is np:
        (_, steps), found = stage(stage(carry, np.True_)[0], np.False_)
    else:  # A loop, so that the solver is compiled once for both stages.
        (_, steps), stages = lax.scan(stage, carry, jnp.array([True, False]))
        found = jax.tree.map(lambda leaf: leaf[1], stages)
    return dataclasses.replace(found, steps=steps)


@compiled
def _solve(method: Method, problem: VariableProjection, basis: Basis, limits: Limits) -> Solution:
    return method._solve(problem, basis, limits)


def _recorded(
    state: SearchState, found: Solution, guided: Any, tol: Scalar, units: Units
) -> SearchState:
    xp, best, first = module_of(found), state.best, state.starts == 0
    share = max(1e-6, 1000 * float(jnp.finfo(found.cost.dtype).eps))

    def is_same(cost: Array) -> Array:
        slack = share * xp.minimum(cost, found.cost) + (4 * tol) ** 2 * units.entries
        return xp.abs(found.cost - cost) <= slack

    same = ~first & is_same(best.cost)
    lower = ~same & (first | (found.cost < best.cost) | xp.isnan(best.cost))
    # Of equals the earlier is kept, so that rounding does not choose the factors.
    better = lower | (same & found.success & ~best.success)
    is_new = found.success & ~is_same(state.minima).any()
    is_next = xp.arange(_MOST_MINIMA) == xp.isfinite(state.minima).sum()
    return SearchState(
        jax.tree.map(lambda new, old: xp.where(better, new, old), found, best),
        state.starts + 1,
        state.steps + found.steps,
        xp.where(lower, 1, state.agreeing + same),
        xp.where(lower, guided, state.guided_agrees | (same & guided)),
        xp.where(is_new & is_next, found.cost, state.minima),
    )
