"""Places where the slope vanishes because a parameter has lost its effect, not at a minimum."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxdescent.core.linear.dense import nonzero
from jaxdescent.core.methods.steps import Step
from jaxdescent.core.problems.problem import Problem
from jaxdescent.runtime.branching import when

if TYPE_CHECKING:
    from jaxdescent.core.solver.stopping import ConvergenceTest

Flag = Bool[Array, ""]
Flags = Bool[Array, " n"]

_FADED = 1e-3  # a column that has shrunk by this factor is in doubt
_MOST_PROBED = 64  # parameters
_RUNAWAY = 30  # times its starting size


class Doubts(NamedTuple):
    unused: Flags  # has never had a slope
    shrunk: Flags
    sloping: Flags  # passes for stationary only by the length that its column once had


def faded(test: "ConvergenceTest", shrinkage: float, effect: float) -> Flags:
    """Columns that have shrunk so far, and move the residual by less than this share of itself."""
    shrunk = test.columns < shrinkage * test.scales.columns
    # An exact Hessian has no curvature along a slope that is straight.
    pull = jnp.maximum(test.columns * test.length, test.slopes)
    return shrunk & (pull * test.scales.magnitudes <= effect * test.squared_length)


def on_plateau(test: "ConvergenceTest", wanted: Flag, bracketed: Flag) -> tuple[Flag, Doubts]:
    """Whether some parameter has lost its effect on the cost, and which others may have."""
    problem, eps, dead = test.problem, test.eps, (test.columns == 0) & (test.slopes == 0)
    counted = jnp.array(True)
    if problem.lower is not None and problem.upper is not None and test.free is not None:
        # An amplitude that a bound holds at zero switches off the rest of its term.
        switched_off = dead & (~test.free & ~dead & (test.x == 0)).any()
        counted = (problem.lower < problem.upper) & ~switched_off
    # Around a minimum at which a column vanishes, the cost turns upwards again.
    lost = jnp.where(bracketed, faded(test, eps**0.5, eps), faded(test, _FADED, eps**0.5))
    flat = wanted & ((counted & lost).any() | dead.all())
    counted &= wanted & ~flat
    unused = counted & dead & (test.scales.columns == 0)
    sloping = counted & bracketed & (jnp.abs(test.gradient) > 0.01 * test.columns * test.length)
    shrunk = counted & (test.columns < _FADED * test.scales.columns)
    return flat, Doubts(unused, shrunk, sloping)


def confirmed(test: "ConvergenceTest", doubts: Doubts) -> Flag:
    """Whether the function, evaluated anew, shows a plateau in a parameter that is in doubt."""
    problem, (unused, shrunk, sloping), no = test.problem, doubts, jnp.array(False)
    if type(problem).influences is Problem.influences:
        return no

    def look() -> Flag:
        hidden = unused.any() & problem.influences(test.x, unused)
        if len(unused) > _MOST_PROBED:
            return hidden
        return hidden | _is_level(test, shrunk | sloping, sloping)

    return when((unused | shrunk | sloping).any(), look, no)


def _is_level(test: "ConvergenceTest", doubtful: Flags, sloping: Flags) -> Flag:
    """Whether the cost stays level to one side of a parameter, or falls as its slope says."""
    problem, scales, n = test.problem, test.scales, len(doubtful)
    # Far enough that it once would have changed the residual wholly, and should still show.
    once = scales.start_length / nonzero(scales.columns)
    travelled = scales.magnitudes - jnp.minimum(test.magnitudes, scales.start_magnitudes)
    now = jnp.minimum(travelled, test.length / nonzero(test.columns)) / 10
    distances = jnp.minimum(jnp.maximum(once, now), nonzero(scales.magnitudes))
    if problem.lower is not None and problem.upper is not None:
        room = jnp.maximum(problem.upper - test.x, test.x - problem.lower)
        distances = jnp.minimum(distances, 0.9 * room)
    level = test.eps**0.7 * test.squared_length + test.cost_rounding

    def probe(count: Array, found: Flag) -> Flag:
        chosen = doubtful & (np.arange(n, dtype=np.int32) == count % n)
        step = jnp.where(chosen, jnp.where(count < n, distances, -distances), 0)
        there = problem.retract(test.x, step)
        rise = problem.cost(there) - test.cost
        inside = step.any() & (problem.project(there) == there).all()
        return found | (inside & (rise <= level) & ((rise >= -level) | (chosen & sloping).any()))

    return lax.fori_loop(np.int32(0), np.int32(2 * n), probe, jnp.array(False))


def runs_away(test: "ConvergenceTest", step: Step) -> Flag:
    """Whether a parameter has grown many times over, and its step would still add half as much."""
    problem, scales = test.problem, test.scales
    if not (problem.has_arbitrary_origin and problem.is_euclidean):
        return jnp.array(False)
    grown = (test.magnitudes > _RUNAWAY * scales.start_magnitudes) & (scales.start_magnitudes > 0)
    grown &= test.magnitudes >= 0.9 * scales.magnitudes
    if problem.lower is not None and problem.upper is not None:
        grown &= jnp.isinf(jnp.where(test.x > 0, problem.upper, problem.lower))
    outwards = jnp.isfinite(step.full) & (step.full * jnp.sign(test.x) > test.magnitudes / 2)
    return (grown & outwards).any()
