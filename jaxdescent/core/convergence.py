"""When to stop, and with which status. No test here depends on the units of x or r."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxdescent.core.linalg import Vector, norm
from jaxdescent.core.problem import Model, Point, Problem, Scalar
from jaxdescent.core.status import RUNNING, Status
from jaxdescent.core.steps import Step


class Extremes(NamedTuple):
    """What the tests remember of the points so far."""

    sensitivity: Vector  # the greatest length of each column of the Jacobian
    magnitude: Vector  # the greatest size of each parameter
    promise: Scalar  # |gradient · full step| at the last point

    @classmethod
    def initial(cls, zero: Vector) -> "Extremes":
        return cls(zero, zero, jnp.array(jnp.inf, zero.dtype))


def cost_rounding(problem: Problem, x: Point, model: Model) -> Scalar:
    """The change in cost that rounding alone can make."""
    length = jnp.sqrt(2 * jnp.abs(model.cost))
    return 4 * length * _residual_rounding(problem, x, model)


def _residual_rounding(problem: Problem, x: Point, model: Model) -> Scalar:
    # The values that were subtracted to give the residual are about as large as J·x.
    values = jnp.sqrt(jnp.sum(jnp.abs(model.diagonal) * problem.magnitude(x) ** 2))
    return problem.precision(x) * (values + jnp.sqrt(2 * jnp.abs(model.cost)))


class Gauge:
    """The scales of one point, and the tests that use them."""

    def __init__(self, problem: Problem, x: Point, model: Model, seen: Extremes, tol: Scalar):
        self.model, self.tol, self.eps = model, tol, problem.precision(x)
        self.free = problem.unblocked(x, -model.gradient)
        self.gradient = free_gradient(problem, x, model.gradient)
        self.sensitivity = jnp.sqrt(jnp.abs(model.diagonal))
        self.magnitude = problem.magnitude(x)
        self.length = jnp.sqrt(2 * jnp.abs(model.cost))  # ‖r‖
        self.rounding = _residual_rounding(problem, x, model)
        self.seen = seen._replace(
            sensitivity=jnp.maximum(seen.sensitivity, self.sensitivity),
            magnitude=jnp.maximum(seen.magnitude, self.magnitude),
        )
        self.negligible = self.within(tol)

    def within(self, tol: Scalar) -> Vector:
        """The step that is negligible at this tolerance, for each parameter.

        A parameter at zero has no size of its own, and borrows its uncertainty ‖r‖/‖∂r/∂x‖.
        """
        reach = self.seen.magnitude
        determined = self.length < reach * self.sensitivity
        uncertainty = jnp.where(determined, self.length / self.sensitivity, reach)
        return tol * (self.magnitude + uncertainty) + self.eps**1.5 * reach

    def is_small(self, delta: Vector) -> Bool[Array, ""]:
        return (jnp.abs(delta) <= self.negligible).all()

    def promise(self, step: Step) -> Scalar:
        return jnp.abs(jnp.sum(self.gradient * step.full))

    def remember(self, step: Step) -> Extremes:
        return self.seen._replace(promise=self.promise(step))

    def status(
        self,
        step: Step,
        stuck: Bool[Array, ""] | bool = False,
        bracketed: Bool[Array, ""] | bool = False,
    ) -> Int[Array, ""]:
        """The verdict on this point, from its undamped step.

        Args:
            stuck: A damped method can no longer make a step that counts.
            bracketed: The cost turned upwards within its last step.
        """
        promise = self.promise(step)
        # Where rounding decides the step, it stops shrinking before it is negligible.
        in_noise = (promise <= self.rounding**2) & (promise > 0)
        arrived = self.is_small(step.full) | (in_noise & (promise >= self.seen.promise))
        stationary = arrived | in_noise | self._nearly_stationary(step, bracketed)
        flat = self._is_flat()
        idle = jnp.abs(jnp.sum(self.gradient * step.delta)) <= self.eps * self.length**2
        escaping = ~step.convex & ~self.is_small(step.delta)
        stop = stuck | ((arrived | (flat & idle)) & ~escaping)
        verdict = jnp.where(stationary, Status.CONVERGED.value, Status.STALLED.value)
        verdict = jnp.where(step.convex, verdict, Status.NOT_A_MINIMUM.value)
        verdict = jnp.where(flat, Status.DEGENERATE.value, verdict)
        return jnp.where(stop, verdict, RUNNING).astype(jnp.int32)

    def _nearly_stationary(self, step: Step, bracketed: Bool[Array, ""] | bool) -> Bool[Array, ""]:
        loose = jnp.maximum(self.tol, self.eps ** (1 / 3))
        # A column that vanishes at the minimum (r = x² + 1) is never at right angles to r.
        columns = jnp.where(bracketed, self.seen.sensitivity, self.sensitivity)
        orthogonal = (jnp.abs(self.gradient) <= loose * columns * self.length).all()
        return (orthogonal & (self.length > 0)) | (jnp.abs(step.full) <= self.within(loose)).all()

    def _is_flat(self) -> Bool[Array, ""]:
        """Whether some parameter has lost its effect on the cost, or none ever had any."""
        faded = self.sensitivity < self.eps**0.5 * self.seen.sensitivity
        lost = faded & (self.sensitivity * self.seen.magnitude <= self.eps * self.length)
        flat = (lost.any() | (norm(self.sensitivity) == 0)) & (self.length > 0)
        # A bound may switch a parameter off, as an amplitude held at zero does.
        return flat if self.free is None else flat & self.free.all()


def free_gradient(problem: Problem, x: Point, gradient: Vector) -> Vector:
    """The gradient without the components that a bound blocks."""
    free = problem.unblocked(x, -gradient)
    return gradient if free is None else jnp.where(free, gradient, 0)
