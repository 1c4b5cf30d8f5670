"""Undamped steps: Newton and Gauss-Newton."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdescent.core.methods.steps import find_step, take_step
from jaxdescent.core.problems.problem import Curvature, Model, Point, Problem, Scalar, System
from jaxdescent.core.solver.loop import Iterative, Proposal, State
from jaxdescent.core.solver.status import RUNNING, Status
from jaxdescent.core.solver.stopping import Extremes, Gauge
from jaxdescent.runtime.saving import saveable


class _Undamped(Iterative):
    _curvature: ClassVar[Curvature]

    @property
    def _default_steps(self) -> int:
        return 200

    def _begin(self, problem: Problem, x0: Point) -> tuple[Model, Extremes]:
        shapes = jax.eval_shape(lambda: problem.linearize(x0, self._curvature, False))
        return shapes, Extremes.initial(jnp.zeros_like(shapes.gradient))

    def _evaluate(self, problem: Problem, state: State) -> Model:
        return problem.linearize(state.trial, self._curvature, False)

    def _propose(
        self, problem: Problem, state: State, accepted: Bool[Array, ""], tol: Scalar
    ) -> Proposal:
        x, model = state.x, state.model
        gauge = Gauge(problem, x, model, state.memory, tol)
        wanted = accepted & (state.status == RUNNING)
        ones = jnp.ones_like(model.gradient)
        system = System(jnp.zeros_like(tol), ones, gauge.free, wanted, shortest=True)
        step = find_step(problem, x, model, system, gauge.negligible)
        status, seen, _ = gauge.judge(step)
        trial = take_step(problem, x, model, step.delta).trial
        return Proposal(trial, seen, jnp.where(accepted, status, Status.NON_FINITE.value))


@saveable("Newton")
class Newton(_Undamped):
    """Newton's method, with no safeguard: Δx = −H⁻¹Jᵀr, where H = JᵀJ + Σ rᵢ∇²rᵢ.

    It converges quadratically near a minimum, but is drawn to saddles and maxima too, and
    reports those as `NOT_A_MINIMUM`. Where H is singular the step is the shortest one.
    See Chen (2011), figure 1.1.
    """

    _curvature = "exact"


@saveable("GaussNewton")
class GaussNewton(_Undamped):
    """The Gauss-Newton method, with no safeguard: Δx = −(JᵀJ)⁻¹Jᵀr.

    Where J is singular the step is the shortest one, −J⁺r. A step to where the residual is
    not finite ends the solve at the point before it. See Chen (2011), figure 1.1.

    >>> jd.least_squares(lambda x, _: x**2 - 4, 1.0, method=jd.GaussNewton()).x.round(4).item()
    2.0
    """

    _curvature = "gauss_newton"
