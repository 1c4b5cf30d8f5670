"""Fit the rates of a chemical reaction A → B → C, with a diffrax solver inside the residual."""

import diffrax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd

times = np.linspace(0.5, 8, 16)


def kinetics(t, amounts, rates):
    flows = rates * amounts
    return jnp.array([-flows[0], flows[0] - flows[1]])


def residual(rates, measured):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(kinetics),
        diffrax.Heun(),
        t0=0,
        t1=8,
        dt0=0.02,
        y0=jnp.array([1.0, 0]),
        args=rates,
        saveat=diffrax.SaveAt(ts=times),
        # With few parameters and many residuals, forward mode is the fastest way to the Jacobian.
        adjoint=diffrax.ForwardMode(),
    )
    return solution.ys - measured


a, b = 0.9, 0.3
exact = np.stack([np.exp(-a * times), a / (b - a) * (np.exp(-a * times) - np.exp(-b * times))], 1)
measured = exact + 0.01 * np.random.default_rng(0).normal(size=exact.shape)

fit = jd.least_squares(residual, jnp.array([0.5, 0.5]), measured, bounds=(0, None))
errors = jd.covariance(residual, fit.x, measured).standard_errors
print(fit.message)
for truth, rate, error in zip((a, b), fit.x, errors, strict=True):
    print(f"rate {rate:.3f} ± {error:.3f}, truly {truth}")
