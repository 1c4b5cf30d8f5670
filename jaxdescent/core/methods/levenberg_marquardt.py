"""Damped steps: Levenberg-Marquardt, by a trust region or by the textbook rule."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdescent.core.methods.geodesic import accelerated
from jaxdescent.core.methods.iterate import Iterate, Trial
from jaxdescent.core.methods.method import Method, with_undamped_step
from jaxdescent.core.methods.steps import Step
from jaxdescent.core.methods.trust_region import TrustRegion
from jaxdescent.core.problems.problem import Model, Point, Problem
from jaxdescent.runtime.checks import check_choice
from jaxdescent.runtime.saving import saveable

# Chen starts at 10⁻³ with the Hessian of Σr², which is twice ours.
_TEXTBOOK_DAMPING = 5e-4


@saveable("LevenbergMarquardt")
class LevenbergMarquardt(Method):
    """The Levenberg-Marquardt method: Δx = −(H + λD²)⁻¹Jᵀr, taken only if the cost falls.

    Args:
        hessian: H is JᵀJ for `"gauss_newton"`, and JᵀJ + Σ rᵢ∇²rᵢ for `"exact"`. `"auto"` is
            the first, except for an objective that is a single number.
        damping: With `"trust_region"`, λ is the least that keeps ‖DΔx‖ within a radius, and D
            holds the lengths of J's columns, so units do not matter (Moré, 1978). With
            `"textbook"`, D = I and λ is divided or multiplied by ten (Chen, 2011, figure 1.2).
        linear_solver: `"direct"` factors H, and turns to the SVD of J where that would lose
            accuracy. `"cg"` uses conjugate gradients, and forms neither J nor H.
        geodesic: Add geodesic acceleration, for one more solve a step. It saves steps in the
            narrow, curved valleys of sloppy models (Transtrum and Sethna, 2012).

    >>> def rosenbrock(x, _):
    ...     return 10 * (x[1] - x[0] ** 2), 1 - x[0]
    >>> method = jd.LevenbergMarquardt(hessian="exact")
    >>> jd.least_squares(rosenbrock, jnp.array([-1.2, 1.0]), method=method).x.round(4).tolist()
    [1.0, 1.0]
    """

    hessian: Literal["auto", "gauss_newton", "exact"] = eqx.field(static=True, default="auto")
    damping: Literal["trust_region", "textbook"] = eqx.field(
        static=True, default="trust_region", kw_only=True
    )
    linear_solver: Literal["direct", "cg"] = eqx.field(static=True, default="direct", kw_only=True)
    geodesic: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("hessian", self.hessian, ("auto", "gauss_newton", "exact"))
        check_choice("damping", self.damping, ("trust_region", "textbook"))
        check_choice("linear_solver", self.linear_solver, ("direct", "cg"))
        if self.geodesic and (self.hessian == "exact" or self.linear_solver == "cg"):
            raise ValueError('geodesic=True needs J itself, so neither hessian="exact" nor "cg"')

    def start(self, here: Iterate) -> Any:
        return _TEXTBOOK_DAMPING if self.damping == "textbook" else TrustRegion.initial(here)

    def propose(self, here: Iterate, state: Any) -> tuple[Step, Any]:
        if self.damping == "textbook":
            state = jnp.maximum(state, jnp.finfo(state.dtype).tiny ** 0.5)
            metric = jnp.ones_like(here.gradient)
            step = with_undamped_step(here, here.solve(state, metric))._replace(damping=state)
        else:
            state = state.rescaled(here)
            metric = state.metric
            step = state.step(here, state.radius)
        return accelerated(here, step, metric) if self.geodesic else step, state

    def accept(self, trial: Trial, state: Any) -> tuple[Bool[Array, ""], Any]:
        if self.damping == "trust_region":
            return state.after(trial)
        accepted = trial.actual_reduction > 0
        return accepted, jnp.where(accepted, state / 10, state * 10)

    def _linearize(self, problem: Problem, x: Point, matrix_free: bool = False) -> Model:
        return super()._linearize(problem, x, self.linear_solver == "cg")
