"""Derivatives that autodiff gets wrong, or has in one mode only."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd

T = np.linspace(0, 1, 20)
DOSES = np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30])
TRUTH, START = np.array([100, 0.5, 0.8]), np.array([90, 1, 0.9])


def hill(p, y):
    return p[0] / (1 + (DOSES / p[1]) ** p[2]) - y


def safe_hill(p, y):
    return jnp.append(p[0], p[0] / (1 + (DOSES[1:] / p[1]) ** p[2])) - y


@pytest.mark.parametrize(
    "method",
    [jd.LevenbergMarquardt(), jd.LevenbergMarquardt("exact"), jd.Optax(optax.lbfgs())],
    ids=["lm", "exact", "lbfgs"],
)
def test_a_dose_of_zero(method):
    found = jd.least_squares(hill, START, safe_hill(TRUTH, 0), method=method)
    assert found.success
    assert_allclose(found.x, TRUTH, rtol=1e-5)


def test_errors_hessians_and_derivatives_at_a_dose_of_zero():
    y = safe_hill(TRUTH, 0) + np.cos(np.arange(9))

    def everything(residual):
        errors = jd.covariance(residual, TRUTH, y).standard_errors
        slopes = jax.grad(lambda y: jd.least_squares(residual, START, y).x[1])(y)
        hessians = [f(residual, TRUTH, y) for f in (jd.hessian, jd.gauss_newton_hessian)]
        return np.concatenate([errors, slopes, np.ravel(hessians)])

    assert_allclose(everything(hill), everything(safe_hill), rtol=1e-4)


@pytest.mark.parametrize("start", [1.0, 0.0])
def test_a_root_at_zero(start):
    found = jd.least_squares(lambda p, _: jnp.sqrt(p * T) - np.sqrt(3 * T), start, bounds=(0, 9))
    assert found.success and abs(found.x - 3) < 1e-7


def test_a_saturated_logistic_in_float32():
    t = np.linspace(-100, 100, 41, dtype=np.float32)

    def residual(p, y):
        return p[0] / (1 + jnp.exp(-p[1] * (t - p[2]))) - y

    truth = np.float32([2, 1.1, 3])
    found = jd.least_squares(residual, np.float32([1.5, 1, 2]), residual(truth, 0))
    assert found.success
    assert_allclose(found.x, truth, rtol=1e-3)


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda value, pull: (value * pull,))


@pytest.mark.parametrize("given", [False, True])
def test_a_reverse_rule_takes_linear_memory(given):
    t = np.linspace(0, 1, 50_000)

    def jacobian(p, _):
        return jnp.stack([jnp.exp(-p[1] * t), -t * p[0] * jnp.exp(-p[1] * t)], axis=1)

    def solve(y):
        def residual(p, y):
            return p[0] * reverse_exp(-p[1] * t) - y

        return jd.least_squares(residual, np.ones(2), y, jacobian=jacobian if given else None).x

    y = 2 * np.exp(-3 * t)
    program = jax.jit(solve).lower(y).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * y.nbytes
    assert_allclose(program(y), [2, 3])


def test_a_solve_through_a_reverse_rule_is_differentiable():
    def logarithm(a):
        return jd.least_squares(lambda x, a: reverse_exp(x) - a, 0.0, a).x

    assert_allclose([jax.grad(logarithm)(4.0), jax.jacfwd(logarithm)(4.0)], 0.25)


def test_a_solve_through_a_while_loop_has_forward_derivatives():
    def power(x):
        return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, 1.0))[1]

    def outside(a):
        return jd.least_squares(lambda x, a: power(x) - a, 1.0, a).x

    def inside(a):
        return jd.least_squares(lambda x, a: power(x * a) - 8, 1.0, a).x

    assert_allclose(jax.grad(outside)(8.0), 1 / 12)
    assert_allclose(jax.jacfwd(inside)(4.0), -2 / 16)
    with pytest.raises(TypeError, match="DirectAdjoint"):
        jax.grad(inside)(4.0)


def decay(adjoint):
    def residual(p, y):
        term, at = diffrax.ODETerm(lambda t, u, k: -k * u), diffrax.SaveAt(ts=T)
        steps = {"max_steps": 64, "adjoint": adjoint}
        return (
            diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.02, p[0], p[1], saveat=at, **steps).ys
            - y
        )

    return residual


def test_a_diffrax_ode_with_its_default_adjoint(compilations):
    residual = decay(diffrax.RecursiveCheckpointAdjoint())
    for rate in (1.5, 0.7):
        y = 2 * np.exp(-rate * T)
        compilations.clear()
        found = jd.least_squares(residual, np.ones(2), y)
        assert bool(found.success)
        assert_allclose(found.x, [2, rate], rtol=1e-3)
    assert not compilations
    with pytest.raises(TypeError, match="DirectAdjoint"):
        jax.grad(lambda y: jd.least_squares(residual, np.ones(2), y).x[1])(y)


def test_forward_derivatives_of_a_diffrax_fit():
    def fit(y):
        return jd.least_squares(decay(diffrax.ForwardMode()), np.ones(2), y).x

    y = 2 * np.exp(-1.5 * T)
    # Tilting the data by exp(−εt) raises the rate by ε.
    assert_allclose(jax.jvp(fit, (y,), (-T * y,)), [[2, 1.5], [0, 1]], atol=2e-3)
