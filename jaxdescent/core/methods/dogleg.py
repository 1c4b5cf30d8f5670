"""Powell's dogleg: a trust region with one linear solve for each step."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdescent.core.linear.dense import distance_to_sphere, nonzero, norm
from jaxdescent.core.methods.iterate import Iterate, Trial
from jaxdescent.core.methods.method import Method
from jaxdescent.core.methods.steps import Step
from jaxdescent.core.methods.trust_region import TrustRegion
from jaxdescent.runtime.saving import saveable


@saveable("Dogleg")
class Dogleg(Method):
    """Powell's dogleg method, in the trust region of `LevenbergMarquardt`.

    The step follows the gradient to the model's minimum along it, the Cauchy point, and goes on
    towards the Gauss-Newton step as far as the radius allows (Nocedal and Wright, section 4.1).

    >>> jd.least_squares(lambda x, _: x**2 - 4, 1.0, method=jd.Dogleg()).x.round(4).item()
    2.0
    """

    def start(self, here: Iterate) -> TrustRegion:
        return TrustRegion.initial(here)

    def propose(self, here: Iterate, state: TrustRegion) -> tuple[Step, TrustRegion]:
        region = state.rescaled(here)
        radius, metric = region.radius, region.metric
        newton = region.step(here, None)

        # In the scaled parameters the region is a ball.
        slope = norm(here.gradient / metric)
        downhill = -here.gradient / metric / nonzero(slope)
        multiply = here._problem.operator(here.x, here._model)
        bend = (downhill / metric) @ multiply(downhill / metric)
        cauchy = downhill * jnp.where(bend * radius > slope, slope / bend, radius)
        leg = metric * newton.delta - cauchy
        share = jnp.minimum(distance_to_sphere(cauchy, leg, radius), 1)
        usable = newton.convex & jnp.isfinite(share)
        return newton._replace(
            delta=jnp.where(usable, cauchy + share * leg, cauchy) / metric
        ), region

    def accept(self, trial: Trial, state: TrustRegion) -> tuple[Bool[Array, ""], TrustRegion]:
        return state.after(trial)
