"""Undamped steps: Newton and Gauss-Newton."""

from typing import ClassVar

from jaxdescent.core.methods.iterate import Iterate
from jaxdescent.core.methods.method import Method
from jaxdescent.core.methods.steps import Step
from jaxdescent.core.problems.problem import Curvature
from jaxdescent.runtime.saving import saveable


class _Undamped(Method):
    hessian: ClassVar[Curvature]

    def propose(self, here: Iterate, state: None) -> tuple[Step, None]:
        return here._step(0, 1, shortest=True), None

    @property
    def _default_steps(self) -> int:
        return 200


@saveable("Newton")
class Newton(_Undamped):
    """Newton's method, with no safeguard: Δx = −H⁻¹Jᵀr, where H = JᵀJ + Σ rᵢ∇²rᵢ.

    It converges quadratically near a minimum, but is drawn to saddles and maxima too, and
    reports those as `NOT_A_MINIMUM`. Where H is singular the step is the shortest one.
    See Chen (2011), figure 1.1.
    """

    hessian = "exact"


@saveable("GaussNewton")
class GaussNewton(_Undamped):
    """The Gauss-Newton method, with no safeguard: Δx = −(JᵀJ)⁻¹Jᵀr.

    Where J is singular the step is the shortest one, −J⁺r. A step to where the residual is
    not finite ends the solve at the point before it. See Chen (2011), figure 1.1.

    >>> jd.least_squares(lambda x, _: x**2 - 4, 1.0, method=jd.GaussNewton()).x.round(4).item()
    2.0
    """

    hessian = "gauss_newton"
