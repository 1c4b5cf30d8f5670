"""When to stop, and with which status. No test depends on the units of x or r, or on an offset."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdescent.core.linear.dense import Vector, totals
from jaxdescent.core.methods.steps import Step
from jaxdescent.core.problems.problem import Model, Point, Problem, Scalar
from jaxdescent.core.solver import plateaus
from jaxdescent.core.solver.status import RUNNING, Status
from jaxdescent.runtime.trees import select

# Rounding inside a residual may be this many times what its terms suggest.
_HIDDEN_ROUNDING = 30
# A run is crawling if a window of so many steps gains under this share of the cost.
_WINDOW, _CRAWL = 20, 3e-3


def default_tolerance(eps: float) -> float:
    return 1e-8 if eps < 1e-10 else 2e-6


class Scales(NamedTuple):
    """What the tests remember of the points so far."""

    columns: Vector  # the greatest length of each column of the Jacobian
    magnitudes: Vector  # the greatest size of each parameter
    start_magnitudes: Vector
    start_length: Scalar  # ‖r‖ at the start
    decrement: Scalar  # at the last point
    checkpoint: Scalar  # ‖r‖² when the last window of steps began

    @classmethod
    def initial(cls, magnitudes: Vector, cost: Scalar) -> "Scales":
        zero, infinity = jnp.zeros_like(magnitudes), jnp.full_like(cost, jnp.inf)
        return cls(zero, magnitudes, magnitudes, jnp.sqrt(2 * jnp.abs(cost)), infinity, infinity)


class Verdict(NamedTuple):
    status: Int[Array, ""]
    scales: Scales
    small: Bool[Array, ""]  # whether the step to be taken is negligible


class ConvergenceTest:
    """The scales of one point, and the tests that use them.

    The decrement is gᵀH⁻¹g: twice the reduction in cost that the undamped step predicts.
    """

    def __init__(
        self,
        problem: Problem,
        x: Point,
        model: Model,
        scales: Scales,
        tol: Scalar,
        steps: Int[Array, ""],
    ) -> None:
        self.problem, self.x, self.tol, self.eps = problem, x, tol, problem.precision(x)
        self.steps, self.cost = steps, model.cost
        self.free = problem.unblocked(x, -model.gradient)
        self.gradient = free_gradient(problem, x, model.gradient)
        self.slopes = jnp.abs(model.gradient)
        self.columns = jnp.sqrt(jnp.abs(model.diagonal))
        self.magnitudes = problem.magnitude(x)
        self.squared_length = 2 * jnp.abs(model.cost)
        self.length = jnp.sqrt(self.squared_length)  # ‖r‖
        scales = select(steps == 0, Scales.initial(self.magnitudes, model.cost), scales)
        self.scales = scales._replace(
            columns=jnp.maximum(scales.columns, self.columns),
            magnitudes=jnp.maximum(scales.magnitudes, self.magnitudes),
        )
        # The values that were subtracted to give the residual are about as large as J·x, unless
        # a parameter was thrown so far that its own rounding is what spoils the fit.
        sane = self.columns * scales.start_magnitudes + scales.start_length / self.eps**0.5
        terms = jnp.sum(jnp.minimum(self.columns * self.magnitudes, sane) ** 2)
        self.squared_rounding = self.eps**2 * (terms + self.squared_length)
        # A parameter at zero has no size of its own, and borrows its uncertainty ‖r‖/‖∂r/∂x‖.
        reach = self.scales.magnitudes
        determined = self.length < reach * self.columns
        self.size = self.magnitudes + jnp.where(determined, self.length / self.columns, reach)
        self.negligible = self._within(tol)
        self._share = problem.function_tolerance(x, tol / default_tolerance(self.eps))

    @property
    def negligible_reduction(self) -> Scalar:
        """The fall in cost that the problem does not think worth a step."""
        return (0 if self._share is None else self._share) * self.squared_length / 2

    @property
    def cost_rounding(self) -> Scalar:
        """The change in cost that rounding alone can make."""
        return 4 * self.length * jnp.sqrt(self.squared_rounding)

    def _within(self, tol: Scalar) -> Vector:
        return tol * self.size + self.eps**1.5 * self.scales.magnitudes

    def _limit(self, tol: Scalar, rounding: float = 1) -> Scalar:
        """The decrement that is negligible: a step that is small beside an offset may not be."""
        if not self.problem.has_arbitrary_origin:
            return jnp.full_like(tol, jnp.inf)
        return tol * self.squared_length + rounding**2 * self.squared_rounding + self._vanished(tol)

    def _vanished(self, tol: Scalar) -> Scalar:
        """The ‖r‖² that counts as zero. The start sets the scale, as far as a loose tol allows."""
        share = jnp.where(tol > 2 * default_tolerance(self.eps), tol, self.eps**1.5)
        return (share * self.scales.start_length) ** 2

    def verdict(
        self,
        step: Step,
        stuck: Bool[Array, ""] | bool = False,
        bracketed: Bool[Array, ""] | bool = False,
    ) -> Verdict:
        """Whether to stop at this point, going by its undamped step.

        Args:
            stuck: The method can no longer make a step that counts.
            bracketed: The cost turned upwards within its last step.
        """
        scales, stuck, bracketed = self.scales, jnp.asarray(stuck), jnp.asarray(bracketed)
        decrement, slope = totals(-self.gradient * step.full, self.gradient * step.delta)
        window_ends = self.steps % _WINDOW == 0
        crawling = window_ends & (scales.checkpoint < (1 + _CRAWL) * self.squared_length)
        near = stuck | crawling | ~(jnp.minimum(decrement, jnp.abs(slope)) > self._limit(self.tol))

        def examine() -> tuple[Int[Array, ""], Bool[Array, ""], plateaus.Doubts]:
            status, small, doubts = self._examine(step, decrement, slope, stuck, bracketed)
            late = (status == RUNNING) & (self.steps >= 3 * _WINDOW)
            hopeless = crawling & late & plateaus.runs_away(self, step)
            status = jnp.where(hopeless, Status.DEGENERATE.value, status)
            return status.astype(jnp.int32), small, doubts

        def go_on() -> tuple[Int[Array, ""], Bool[Array, ""], plateaus.Doubts]:
            none = jnp.zeros(len(self.columns), bool)
            return jnp.int32(RUNNING), jnp.array(False), plateaus.Doubts(none, none, none)

        # Where a test of the decrement alone can rule out a stop, most steps need no closer look.
        shortcut = self.problem.has_arbitrary_origin and self._share is None
        status, small, doubts = lax.cond(near, examine, go_on) if shortcut else examine()
        status = jnp.where(plateaus.confirmed(self, doubts), Status.DEGENERATE.value, status)
        checkpoint = jnp.where(window_ends, self.squared_length, scales.checkpoint)
        return Verdict(status, scales._replace(decrement=decrement, checkpoint=checkpoint), small)

    def _examine(
        self, step: Step, decrement: Scalar, slope: Scalar, stuck: Array, bracketed: Array
    ) -> tuple[Int[Array, ""], Bool[Array, ""], plateaus.Doubts]:
        """The status, whether the step to be taken is negligible, and what may yet be a plateau."""
        scales, loose = self.scales, jnp.maximum(self.tol, self.eps ** (1 / 3))
        # A column that vanishes at the minimum (r = x² + 1) is never at right angles to r.
        columns = jnp.where(bracketed, scales.columns, self.columns)
        # A zero gradient says nothing if the slope that a small error gives would underflow.
        least = jnp.finfo(self.tol.dtype).tiny / self.eps
        representable = scales.magnitudes * scales.columns**2 >= least
        moves, far, very_far, sloping, faded, trusted = totals(
            ~(jnp.abs(step.delta) <= self.negligible),
            ~(jnp.abs(step.full) <= self.negligible),
            ~(jnp.abs(step.full) <= self._within(loose)),
            ~(jnp.abs(self.gradient) <= loose * columns * self.length),
            plateaus.faded(self, self.eps**0.5, self.eps) | (self.columns == 0),
            representable | (scales.magnitudes == 0) | (scales.columns == 0),
        )
        moves |= jnp.abs(slope) > self._limit(self.tol)
        far |= decrement > self._limit(self.tol)
        very_far |= decrement > self._limit(loose, _HIDDEN_ROUNDING)

        # Where rounding decides the step, it stops shrinking before it is negligible.
        in_noise = (decrement <= self.squared_rounding) & (decrement > 0)
        arrived = ~far | (in_noise & (decrement >= scales.decrement))
        stationary = trusted & (~very_far | in_noise | (~sloping & (self.length > 0)))
        if self._share is not None:
            settled = (decrement >= 0) & (decrement <= 2 * self.negligible_reduction)
            settled |= False if step.settled is None else step.settled
            arrived, stationary = arrived | settled, stationary | (trusted & settled)
            stationary &= ~self._underflows()
        if self.problem.has_arbitrary_origin:
            # The decrement is at least what one parameter alone can gain, unless the solve failed.
            most = 10 * jnp.sqrt(self._limit(loose, _HIDDEN_ROUNDING)) * scales.columns
            stationary &= ~((jnp.abs(self.gradient) > most) & (scales.columns > 0)).any()
        idle = faded & (jnp.abs(slope) <= self.eps * self.squared_length)
        escaping = ~step.convex & moves
        stop = stuck | ((arrived | idle) & ~escaping)

        status = jnp.where(stationary, Status.CONVERGED.value, Status.STALLED.value)
        status = jnp.where(step.convex, status, Status.NOT_A_MINIMUM.value)
        status = jnp.where(stop & (stuck | arrived), status, RUNNING)
        inexact = stop & (self.squared_length > self._vanished(self.tol) + self.squared_rounding)
        flat, doubts = plateaus.on_plateau(self, inexact, bracketed & ~arrived)
        return jnp.where(flat, Status.DEGENERATE.value, status), ~moves, doubts

    def _underflows(self) -> Bool[Array, ""]:
        """Whether squares are too small for a fall in cost to show, as float32 allows."""
        scales = self.scales
        size = jnp.maximum(scales.start_length, (scales.columns * scales.magnitudes).max())
        least = 30 * (float(jnp.finfo(size.dtype).tiny) / self.eps) ** 0.5
        unseen = (self.slopes > 0) & ((scales.columns == 0) | (size < least))
        return unseen.any() | ((size > 0) & (size < least))


def free_gradient(problem: Problem, x: Point, gradient: Vector) -> Vector:
    """The gradient without the components that a bound blocks."""
    free = problem.unblocked(x, -gradient)
    return gradient if free is None else jnp.where(free, gradient, 0)
