"""Small problems that need no data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfinv
from jaxtyping import Array, Float

from jaxdescent.core.solver.api import least_squares
from jaxdescent.sdm import fit
from jaxdescent.study.experiment import Experiment, classical_and


class _Scalar(NamedTuple):
    title: str
    function: Callable
    inverse: Callable
    low: float
    high: float
    training_spacing: float
    test_spacing: float


# Table 1 of Xiong and De la Torre (2013).
SCALAR_FUNCTIONS = {
    "sin": _Scalar("sin x = y", jnp.sin, np.arcsin, -1, 1, 0.2, 0.05),
    "cube": _Scalar("x³ = y", lambda x: x**3, np.cbrt, -27, 27, 3, 0.5),
    "erf": _Scalar("erf x = y", erf, erfinv, -0.99, 0.99, 0.11, 0.03),
    "exp": _Scalar("eˣ = y", jnp.exp, np.log, 1, 28, 3, 0.5),
}


def scalar_function(name: str) -> Experiment:
    """Solve h(x) = y from x = 0, with a cascade of ten stages trained on a coarser grid of y."""
    scalar = SCALAR_FUNCTIONS[name]

    def residual(x: Float[Array, ""], y: Float[Array, ""]) -> Float[Array, ""]:
        return scalar.function(x) - y

    def problems(spacing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y = np.linspace(scalar.low, scalar.high, round((scalar.high - scalar.low) / spacing) + 1)
        return np.zeros_like(y), np.asarray(scalar.inverse(y)), y

    cascade = fit(residual, *problems(scalar.training_spacing), stages=10)
    starts, solutions, y = problems(scalar.test_spacing)
    title = f"{scalar.title}, from x = 0"
    return Experiment(title, residual, starts, y, solutions, classical_and(SDM=cascade), 0.05)


def curve_fits(count: int = 2000, seed: int = 0) -> Experiment:
    """Find a noisy peak that may lie anywhere in the window, always starting from the middle."""
    grid, rng = np.linspace(-5, 5, 64), np.random.default_rng(seed)

    def residual(x: Float[Array, " 4"], y: Float[Array, " 64"]) -> Float[Array, " 64"]:
        height, centre, log_width, background = x
        return (
            height * jnp.exp(-0.5 * ((grid - centre) * jnp.exp(-log_width)) ** 2) + background - y
        )

    def problems(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, high = np.array([[1, -4, np.log(0.4), 0], [3, 4, 0, 1]])
        truth, noise = rng.uniform(low, high, (count, 4)), rng.normal(0, 0.05, (count, 64))
        starts = np.tile((low + high) / 2, (count, 1))
        return starts, truth, np.asarray(jax.vmap(residual)(jnp.asarray(truth), jnp.asarray(noise)))

    cascade = fit(residual, *problems(5000), stages=8, ridge=1e-3)
    starts, truth, y = problems(count)
    # Noise moves the least-squares solution away from the truth.
    solutions = jax.vmap(lambda x, y: least_squares(residual, x, y).x)(truth, y)
    title = "Gaussian peak fits, from far starts"
    return Experiment(title, residual, starts, y, solutions, classical_and(SDM=cascade), 0.1)
