"""Fit 10,000 decay curves at once, with outliers, bounds, error bars and a derivative."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd

t = jnp.linspace(0, 3, 40)
rng = np.random.default_rng(0)
rates = rng.uniform(0.5, 2, 10_000)
clean = 2 * np.exp(-np.outer(rates, t)) + rng.normal(0, 0.02, (len(rates), len(t)))
spoiled = clean + (rng.random(clean.shape) < 0.05)


def residual(p, y):
    return p["height"] * jnp.exp(-p["rate"] * t) - y


def fit(y):
    start = {"height": 1.0, "rate": 1.0}
    return jd.least_squares(residual, start, y, bounds=(0, None), loss=jd.Cauchy(0.05))


fit_all = jax.jit(jax.vmap(fit)).lower(spoiled).compile()
begin = time.perf_counter()
solutions = jax.block_until_ready(fit_all(spoiled))
print(f"{len(rates)} robust fits in {time.perf_counter() - begin:.2f} s")
print(solutions.message)
print(f"median error of the rate: {np.median(np.abs(solutions.x['rate'] - rates)):.4f}")

one = jd.least_squares(residual, {"height": 1.0, "rate": 1.0}, clean[0])
error = jd.covariance(residual, one.x, clean[0]).standard_errors["rate"]
print(f"one clean curve: rate {one.x['rate']:.3f} ± {error:.3f}, truly {rates[0]:.3f}")

influence = jax.grad(lambda y: fit(y).x["rate"])(spoiled[0])
print(f"its rate depends most on the point at t = {t[jnp.abs(influence).argmax()]:.2f}")
