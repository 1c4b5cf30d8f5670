"""A trust region: its shape, its radius, and how each step changes them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdescent.core.linear.dense import Vector, nonzero, norm, totals
from jaxdescent.core.methods.iterate import Iterate, Trial
from jaxdescent.core.methods.method import POOR_GAIN
from jaxdescent.core.methods.steps import Step
from jaxdescent.core.problems.problem import Scalar

_GOOD_GAIN = 0.75
# The first radius, as a share of the size of x. A bolder start leaves the basin more often.
_FIRST = 0.15
# Past this many times ‖r‖, a parameter's size is an offset and says nothing of how far it may move.
_OFFSET = 1000
# After this many steps the basin is chosen, and what the scaling remembers fades at this rate.
_PATIENCE, _FADING = 40, 1.2
# A column's old length fades only down to this many times its present one. Up to there it stands
# in for the curvature that JᵀJ misses when residuals are large.
_STALE = 1e4
# A step that is this many times longer by the trial point's columns went where J was blind.
_BLIND = 1e3
# The barrier's strength; it lasts so many steps, while some column's cosine with r is above this.
_BARRIER, _BARRIER_STEPS, _UNSETTLED = 1.5, 6, 0.03


class TrustRegion(NamedTuple):
    """The steps with ‖metric·step‖ ≤ radius."""

    radius: Scalar
    metric: Vector
    columns: Vector  # the greatest recent length of each column of J
    sizes: Vector  # of the parameters, going by the start

    @classmethod
    def initial(cls, here: Iterate) -> "TrustRegion":
        test = here._test
        size = _size(here, test.columns)
        first = jnp.where(size > 0, jnp.maximum(_FIRST * size, 1e-3 * test.length), 2 * test.length)
        return cls(nonzero(first), test.columns, test.columns, test.magnitudes)

    def rescaled(self, here: Iterate) -> "TrustRegion":
        """With the metric for this point: the lengths of J's columns (Moré, 1978), and a floor.

        Without the floor, a parameter that hardly matters at this point could move to many times
        its own size for free, typically on to a plateau that it never leaves. A start of zero
        says nothing about size, so it gets no floor; nor does a parameter that bounds hem in.
        """
        test = here._test
        fading = jnp.where(here.steps > _PATIENCE, _FADING, 1).astype(self.radius.dtype)
        sizes, fresh = self.sizes * fading, jnp.minimum(self.columns, _STALE * test.columns)
        columns = jnp.maximum(self.columns / fading, jnp.maximum(fresh, test.columns))
        allowance = jnp.maximum(sizes, test.scales.magnitudes / 4)
        floor = 2 * len(sizes) ** -0.5 * _size(here, columns) / allowance
        exempt, lower, upper = sizes == 0, here._problem.lower, here._problem.upper
        if lower is not None and upper is not None:
            exempt |= jnp.isfinite(upper - lower)
        metric = nonzero(jnp.maximum(columns, jnp.where(exempt, 0, floor)))
        return TrustRegion(self.radius, metric, columns, sizes)

    def step(self, here: Iterate, radius: Scalar | None) -> Step:
        """The model's minimum within a `radius`, held back from the bounds in the first steps."""
        barrier = _barrier(here)
        step = here._step(0, self.metric, radius, barrier=barrier)
        if barrier is None:
            return step
        return step._replace(full=jnp.where(barrier.any(), jnp.inf, step.full))

    def after(self, trial: Trial) -> tuple[Bool[Array, ""], "TrustRegion"]:
        """Whether to accept the trial point, and the region for the next step."""
        gain, diagonal = trial.gain_ratio, jnp.abs(trial._model.diagonal)
        squared, squared_there = totals((self.metric * trial.step) ** 2, diagonal * trial.step**2)
        length = jnp.sqrt(squared)
        growth = jnp.where(jnp.abs(gain - 1) < 1e-4, 8, jnp.where(gain > _GOOD_GAIN, 2, 0))
        grown = jnp.maximum(self.radius, growth.astype(length.dtype) * length)
        radius = jnp.where(gain >= POOR_GAIN, grown, length / 2)
        # A column that was only rounding noise lets its parameter fly, while the others lower the
        # cost. Such a step is tried again with the lengths that it found.
        blind = (gain > 1e-4) & (squared_there > _BLIND**2 * jnp.maximum(squared, self.radius**2))
        columns = jnp.where(blind, jnp.maximum(self.columns, jnp.sqrt(diagonal)), self.columns)
        radius = jnp.where(blind, self.radius, radius)
        return (gain > 1e-4) & ~blind, self._replace(radius=radius, columns=columns)


def _barrier(here: Iterate) -> Vector | None:
    """Coleman and Li's (1996) curvature: the slope towards a bound, over the distance to it.

    Early steps are long and badly aimed, and one that is cut off at the bounds lands in a corner.
    """
    lower, upper, test = here._problem.lower, here._problem.upper, here._test
    if lower is None or upper is None:
        return None
    room = jnp.where(here.gradient > 0, here.x - lower, upper - here.x)
    least = _UNSETTLED * test.length + jnp.sqrt(test.squared_rounding) / test.eps**0.25
    early = (here.steps < _BARRIER_STEPS) & (jnp.abs(here.gradient) > least * test.columns).any()
    return jnp.where(early & (room > test.negligible), _BARRIER * jnp.abs(here.gradient) / room, 0)


def _size(here: Iterate, columns: Vector) -> Scalar:
    """‖columns·x‖."""
    test = here._test
    terms = columns * test.magnitudes
    if here._problem.has_arbitrary_origin:
        terms = jnp.minimum(terms, _OFFSET * test.scales.start_length)
    return norm(terms)
