"""What a method is shown: the current point, and how its last step turned out."""

import dataclasses
import functools
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdescent.core.linear.dense import Matrix, Vector
from jaxdescent.core.methods.steps import Step, find_step
from jaxdescent.core.problems.problem import Model, Point, Problem, Scalar, System
from jaxdescent.core.problems.residuals import Linearization, ResidualProblem
from jaxdescent.core.solver.stopping import ConvergenceTest
from jaxdescent.runtime.checks import check_choice


class Iterate:
    """The problem, as seen from the last accepted point. Points and steps are flat vectors.

    Attributes:
        x: The point, ordered as by `jax.flatten_util.ravel_pytree`.
        cost: The cost there.
        gradient: Its gradient, with zero for a parameter that a bound holds.
        steps: How many trial points came before this call.
    """

    def __init__(
        self,
        problem: Problem,
        x: Point,
        model: Model,
        test: ConvergenceTest,
        wanted: Bool[Array, ""],
    ) -> None:
        self.x, self.cost, self.gradient, self.steps = x, model.cost, test.gradient, test.steps
        self._problem, self._model, self._test, self._wanted = problem, model, test, wanted

    def residual(self, step: Vector | None = None) -> Float[Array, " m"]:
        """r, here or after a `step`, by which it can be differentiated. No loss is applied."""
        if step is not None:
            return self._residual_problem._local(self.x)(step)
        return self._linearization.residuals

    def jacobian(self) -> Float[Array, "m n"]:
        """∂r/∂step. No loss is applied."""
        return self._linearization.columns.T

    def hessian(self, kind: Literal["gauss_newton", "exact"] | None = None) -> Matrix:
        """JᵀJ, or the exact Hessian; by default, the one that `solve` uses."""
        model = self._model
        own = "exact" if model.exact else "gauss_newton"
        check_choice("kind", kind or own, ("gauss_newton", "exact"))
        if model.matrix is None or (kind or own) != own:
            model = self._problem.linearize(self.x, kind or own, False)
        if model.matrix is None:
            raise TypeError("this problem is too large for a Hessian; use solve() instead")
        return model.matrix

    def cost_after(self, step: Vector) -> Scalar:
        """The cost after `step`, cut to the bounds; for a line search."""
        return self._problem.cost(self._problem.project(self._problem.retract(self.x, step)))

    def solve(self, damping: ArrayLike = 0.0, scale: ArrayLike | None = None) -> Vector:
        """The step −(H + damping·diag(scale)²)⁻¹·gradient, which is safe where H is singular.

        The default `scale` is the lengths of J's columns, so that units do not matter.
        """
        return self._step(damping, self._test.columns if scale is None else scale).delta

    def _step(
        self,
        damping: ArrayLike,
        metric: ArrayLike,
        radius: Scalar | None = None,
        shortest: bool = False,
        barrier: Vector | None = None,
    ) -> Step:
        dtype, model = self.cost.dtype, self._model
        metric = jnp.broadcast_to(jnp.asarray(metric, dtype), self.gradient.shape)
        damping, test = jnp.asarray(damping, dtype), self._test
        system = System(damping, metric, test.free, self._wanted, shortest, barrier)
        return find_step(self._problem, self.x, model, system, test.negligible, radius)

    @property
    def _residual_problem(self) -> ResidualProblem:
        if not isinstance(self._problem, ResidualProblem):
            raise TypeError("this method needs a dense residual; use it with jd.least_squares")
        return self._problem

    @functools.cached_property
    def _linearization(self) -> Linearization:
        problem, kept = self._residual_problem, self._model.extra
        return Linearization(*problem.jacobian(self.x)) if kept is None else kept


@dataclasses.dataclass(frozen=True)
class Trial:
    """How a step turned out.

    Attributes:
        step: The step as it was taken, after bounds had cut it.
        cost: The cost at the trial point.
        gradient: The gradient there.
        actual_reduction: How far the cost fell, read from the slopes where rounding hides it;
            −∞ if the trial point is not finite.
        predicted_reduction: How far the quadratic model said that it would fall.
    """

    step: Vector
    cost: Scalar
    gradient: Vector
    actual_reduction: Scalar
    predicted_reduction: Scalar
    _model: Model = dataclasses.field(repr=False)

    @property
    def gain_ratio(self) -> Scalar:
        """The actual reduction over the predicted one; −∞ if none was predicted."""
        valid = self.predicted_reduction > 0
        ratio = self.actual_reduction / jnp.where(valid, self.predicted_reduction, 1)
        return jnp.where(valid, ratio, -jnp.inf)
