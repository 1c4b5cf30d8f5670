"""Damping with one linear solve a step, for problems in which that solve is most of the work."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxdescent.core.linear.dense import Vector, nonzero
from jaxdescent.core.methods.iterate import Iterate, Trial
from jaxdescent.core.methods.method import POOR_GAIN
from jaxdescent.core.methods.steps import Step
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.runtime.trees import select

_FIRST = 1e-4
# The most that λ falls after a step that counts, and how far it falls after one that does not.
_FASTEST, _PROBING = 0.1, 0.01
_FADING = 2  # of the lengths that the metric remembers


class Nielsen(NamedTuple):
    """λ follows the gain ratio (Nielsen, 1999), and the metric the lengths of J's columns.

    Damping alone can make a step or its gain small. So after such a step λ is cut hard, and the
    solve ends only once no damping is left, or less of it has been tried in vain.
    """

    damping: Scalar
    growth: Scalar  # of the damping, should the next step fail
    metric: Vector
    negligible: Scalar  # fall in cost; zero if the last step was not fully solved for
    small: Bool[Array, ""]  # the last step was negligible
    check: Bool[Array, ""]  # so the next is undamped
    calm: Bool[Array, ""]  # the last step hardly changed the cost
    settled: Bool[Array, ""]  # and the one after it failed

    @classmethod
    def initial(cls, here: Iterate) -> "Nielsen":
        one, no = jnp.ones_like(here.cost), jnp.array(False)
        return cls(_FIRST * one, 2 * one, here._test.columns, 0 * one, no, no, no, no)

    def step(self, here: Iterate) -> tuple[Step, "Nielsen"]:
        test = here._test
        metric = jnp.maximum(self.metric / _FADING, test.columns)
        least = max(test.eps**1.35, 1e-13)  # which is as good as none
        own = jnp.clip(self.damping, least, test.eps**-2)
        damping = jnp.where(self.check, least, own)
        solve = _convex_step if here._model.exact else Iterate._step
        step = solve(here, damping, nonzero(metric))

        undamped = (damping <= least) | ~here.gradient.any()
        negligible = jnp.maximum(test.negligible_reduction, test.squared_rounding)
        state = self._replace(
            damping=jnp.maximum(own, step.damping),
            metric=metric,
            negligible=jnp.where(jnp.isfinite(step.full).all(), negligible, 0),
            small=(jnp.abs(step.delta) <= test.negligible).all(),
        )
        full = jnp.where(undamped, step.full, jnp.inf)
        return step._replace(full=full, settled=self.settled), state

    def after(self, trial: Trial) -> tuple[Bool[Array, ""], "Nielsen"]:
        """Whether to accept the trial point, and the damping for the next step."""
        gain, fall = trial.gain_ratio, trial.actual_reduction
        accepted, poor = gain > 1e-4, ~(gain >= POOR_GAIN)
        # With much damping, λ times the predicted fall is what each parameter could gain alone.
        promised = trial.predicted_reduction * jnp.maximum(self.damping, 1)
        calm = accepted & (jnp.maximum(fall, promised) <= self.negligible)
        factor = jnp.maximum(_FASTEST, 1 - (2 * gain - 1) ** 3)
        factor = jnp.where(calm & ~poor, _PROBING, factor)
        factor = jnp.where(accepted, factor, jnp.where(self.check, _FASTEST, self.growth))
        return accepted, self._replace(
            damping=self.damping * factor,
            growth=jnp.where(accepted, 2, 2 * self.growth),
            check=self.small,
            calm=calm,
            settled=self.calm & poor & ~(fall > self.negligible),
        )


def _convex_step(here: Iterate, damping: Scalar, metric: Vector) -> Step:
    """With more damping if the model needs it to have a minimum; `convex` says if it did not."""

    def attempt(carry: tuple) -> tuple:
        count, damping, _, previous = carry
        step = here._step(damping, metric)
        kept = select(count == 0, step, previous._replace(delta=step.delta, damping=damping))
        return count + 1, jnp.maximum(10 * damping, _FIRST), here._wanted & ~step.convex, kept

    yes = jnp.array(True)
    start = jnp.int32(0), damping, yes, Step(metric, metric, yes, damping)
    return lax.while_loop(lambda carry: carry[2] & (carry[0] < 16), attempt, start)[3]
