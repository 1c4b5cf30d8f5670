"""Write a method, and race it: Levenberg-Marquardt with Nielsen's (1999) rule for the damping."""

import jax.numpy as jnp
import numpy as np

import jaxdescent as jd


class Nielsen(jd.Method):
    """One damped solve for each step. The gain ratio moves the damping smoothly."""

    first_damping: float = 1e-3

    def start(self, here):
        return {"damping": self.first_damping, "growth": 2.0}

    def propose(self, here, state):
        return here.solve(state["damping"]), state

    def accept(self, trial, state):
        good = trial.gain_ratio > 0
        easing = jnp.maximum(1 / 3, 1 - (2 * trial.gain_ratio - 1) ** 3)
        damping = state["damping"] * jnp.where(good, easing, state["growth"])
        return good, {"damping": damping, "growth": jnp.where(good, 2, 2 * state["growth"])}


def rosenbrock(x, _):
    return 10 * (x[1] - x[0] ** 2), 1 - x[0]


if __name__ == "__main__":
    starts = np.random.default_rng(0).uniform(-3, 3, (1000, 2))
    methods = {
        "Nielsen": Nielsen(),
        "LM": jd.LevenbergMarquardt(),
        "geodesic LM": jd.LevenbergMarquardt(geodesic=True),
        "dogleg": jd.Dogleg(),
    }
    print(jd.compare(rosenbrock, starts, methods=methods, solutions=np.ones(2)))
