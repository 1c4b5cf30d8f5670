"""When to stop, and with which status. No test here depends on the units of x or r."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxdescent.core.linear.dense import Vector, totals
from jaxdescent.core.methods.steps import Step
from jaxdescent.core.problems.problem import Model, Point, Problem, Scalar
from jaxdescent.core.solver.status import RUNNING, Status


class Extremes(NamedTuple):
    """What the tests remember of the points so far."""

    sensitivity: Vector  # the greatest length of each column of the Jacobian
    magnitude: Vector  # the greatest size of each parameter
    promise: Scalar  # twice the fall in cost that the undamped step promised at the last point

    @classmethod
    def initial(cls, zero: Vector) -> "Extremes":
        return cls(zero, zero, jnp.array(jnp.inf, zero.dtype))


class Verdict(NamedTuple):
    status: Int[Array, ""]
    seen: Extremes
    small: Bool[Array, ""]  # whether the step to be taken is negligible


class Gauge:
    """The scales of one point, and the tests that use them."""

    def __init__(
        self, problem: Problem, x: Point, model: Model, seen: Extremes, tol: Scalar
    ) -> None:
        self.model, self.tol, self.eps = model, tol, problem.precision(x)
        self.free = problem.unblocked(x, -model.gradient)
        self.gradient = free_gradient(problem, x, model.gradient)
        self.sensitivity = jnp.sqrt(jnp.abs(model.diagonal))
        self.magnitude = problem.magnitude(x)
        self.seen = seen._replace(
            sensitivity=jnp.maximum(seen.sensitivity, self.sensitivity),
            magnitude=jnp.maximum(seen.magnitude, self.magnitude),
        )
        self.length = jnp.sqrt(2 * jnp.abs(model.cost))  # ‖r‖
        # The values that were subtracted to give the residual are about as large as J·x.
        terms = jnp.sum((self.sensitivity * self.magnitude) ** 2)
        self.squared_rounding = self.eps**2 * (terms + 2 * jnp.abs(model.cost))
        # A parameter at zero has no size of its own, and borrows its uncertainty ‖r‖/‖∂r/∂x‖.
        reach = self.seen.magnitude
        determined = self.length < reach * self.sensitivity
        self.size = self.magnitude + jnp.where(determined, self.length / self.sensitivity, reach)
        self.negligible = self._within(tol)

    @property
    def cost_rounding(self) -> Scalar:
        """The change in cost that rounding alone can make."""
        return 4 * self.length * jnp.sqrt(self.squared_rounding)

    def _within(self, tol: Scalar) -> Vector:
        return tol * self.size + self.eps**1.5 * self.seen.magnitude

    def judge(
        self,
        step: Step,
        stuck: Bool[Array, ""] | bool = False,
        bracketed: Bool[Array, ""] | bool = False,
    ) -> Verdict:
        """Whether to stop at this point, going by its undamped step.

        Args:
            stuck: A damped method can no longer make a step that counts.
            bracketed: The cost turned upwards within its last step.
        """
        seen, loose = self.seen, jnp.maximum(self.tol, self.eps ** (1 / 3))
        # A column that vanishes at the minimum (r = x² + 1) is never at right angles to r.
        columns = jnp.where(bracketed, seen.sensitivity, self.sensitivity)
        faded = self.sensitivity < self.eps**0.5 * seen.sensitivity
        # A zero gradient says nothing if the slope that a small error gives would underflow.
        telling = seen.magnitude * seen.sensitivity**2 >= jnp.finfo(self.tol.dtype).tiny / self.eps
        promise, slope, moves, far, very_far, tilted, lost, alive, legible = totals(
            -self.gradient * step.full,
            self.gradient * step.delta,
            ~(jnp.abs(step.delta) <= self.negligible),
            ~(jnp.abs(step.full) <= self.negligible),
            ~(jnp.abs(step.full) <= self._within(loose)),
            ~(jnp.abs(self.gradient) <= loose * columns * self.length),
            faded & (self.sensitivity * seen.magnitude <= self.eps * self.length),
            self.sensitivity > 0,
            telling | (seen.magnitude == 0) | (seen.sensitivity == 0),
        )

        # Where rounding decides the step, it stops shrinking before it is negligible.
        in_noise = (promise <= self.squared_rounding) & (promise > 0)
        arrived = ~far | (in_noise & (promise >= seen.promise))
        stationary = legible & (~very_far | in_noise | (~tilted & (self.length > 0)))
        # Some parameter has lost its effect on the cost, or none ever had any.
        flat = (lost | ~alive) & (self.length > 0)
        if self.free is not None:  # a bound may switch one off, as an amplitude held at zero does
            flat &= self.free.all()
        idle = jnp.abs(slope) <= self.eps * self.length**2
        escaping = ~step.convex & moves
        stop = stuck | ((arrived | (flat & idle)) & ~escaping)

        status = jnp.where(stationary, Status.CONVERGED.value, Status.STALLED.value)
        status = jnp.where(step.convex, status, Status.NOT_A_MINIMUM.value)
        status = jnp.where(flat, Status.DEGENERATE.value, status)
        status = jnp.where(stop, status, RUNNING).astype(jnp.int32)
        return Verdict(status, seen._replace(promise=promise), ~moves)


def free_gradient(problem: Problem, x: Point, gradient: Vector) -> Vector:
    """The gradient without the components that a bound blocks."""
    free = problem.unblocked(x, -gradient)
    return gradient if free is None else jnp.where(free, gradient, 0)
