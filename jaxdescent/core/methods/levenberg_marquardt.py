"""Damped steps: Levenberg-Marquardt, by a trust region or by the textbook rule."""

from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdescent.core.linear.dense import nonzero
from jaxdescent.core.linear.sparse.pattern import LinearSolver
from jaxdescent.core.methods.geodesic import accelerated
from jaxdescent.core.methods.iterate import Iterate, Trial
from jaxdescent.core.methods.method import Method, with_undamped_step
from jaxdescent.core.methods.nielsen import Nielsen
from jaxdescent.core.methods.steps import Step
from jaxdescent.core.methods.trust_region import TrustRegion
from jaxdescent.core.problems.problem import Curvature, Problem
from jaxdescent.runtime.checks import check_choice
from jaxdescent.runtime.saving import saveable

Damping = Literal["auto", "trust_region", "nielsen", "textbook"]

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
            With `"nielsen"`, λ follows the gain ratio, for one linear solve a step (Nielsen,
            1999). `"auto"` is that for `ResidualBlocks`, and otherwise the trust region.
        linear_solver: `"direct"` factors H, and turns to the SVD of J where that would lose
            accuracy. `"cg"` uses conjugate gradients, and forms neither J nor H. `"auto"` is
            the first, except that for `ResidualBlocks` it chooses by their structure among
            `"schur"`, `"sparse_cholesky"`, `"schur_cg"` and `"cg"`, which can be named too.
        geodesic: Add geodesic acceleration, for one more solve a step. It saves steps in the
            narrow, curved valleys of sloppy models (Transtrum and Sethna, 2012).

    >>> def rosenbrock(x, _):
    ...     return 10 * (x[1] - x[0] ** 2), 1 - x[0]
    >>> method = jd.LevenbergMarquardt(hessian="exact")
    >>> jd.least_squares(rosenbrock, jnp.array([-1.2, 1.0]), method=method).x.round(4).tolist()
    [1.0, 1.0]
    """

    hessian: Literal["auto", "gauss_newton", "exact"] = eqx.field(static=True, default="auto")
    damping: Damping = eqx.field(static=True, default="auto", kw_only=True)
    linear_solver: LinearSolver = eqx.field(static=True, default="auto", kw_only=True)
    geodesic: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("hessian", self.hessian, ("auto", "gauss_newton", "exact"))
        check_choice("damping", self.damping, get_args(Damping))
        check_choice("linear_solver", self.linear_solver, get_args(LinearSolver))
        if self.geodesic and (self.hessian == "exact" or self.linear_solver == "cg"):
            raise ValueError('geodesic=True needs J itself, so neither hessian="exact" nor "cg"')

    def start(self, here: Iterate) -> Any:
        if self.damping == "nielsen" or (self.damping == "auto" and here._problem.is_sparse):
            return Nielsen.initial(here)
        return _TEXTBOOK_DAMPING if self.damping == "textbook" else TrustRegion.initial(here)

    def propose(self, here: Iterate, state: Any) -> tuple[Step, Any]:
        if self.damping == "textbook":
            state = jnp.maximum(state, jnp.finfo(state.dtype).tiny ** 0.5)
            metric = jnp.ones_like(here.gradient)
            step = with_undamped_step(here, here.solve(state, metric))._replace(damping=state)
        elif isinstance(state, Nielsen):
            step, state = state.step(here)
            metric = nonzero(state.metric)
        else:
            state = state.rescaled(here)
            metric = state.metric
            step = state.step(here, state.radius)
        return accelerated(here, step, metric) if self.geodesic else step, state

    def accept(self, trial: Trial, state: Any) -> tuple[Bool[Array, ""], Any]:
        if self.damping != "textbook":
            return state.after(trial)
        accepted = trial.actual_reduction > 0
        return accepted, jnp.where(accepted, state / 10, state * 10)

    def _model_kind(self, problem: Problem) -> tuple[Curvature, bool]:
        if self.linear_solver not in ("auto", "direct", "cg") and not problem.is_sparse:
            raise ValueError(
                f"linear_solver={self.linear_solver!r} needs a sparse problem: write the residual "
                'as jd.ResidualBlocks, or use "direct" or "cg"'
            )
        return super()._model_kind(problem)[0], self.linear_solver == "cg"
