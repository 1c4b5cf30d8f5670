"""`jit`, `vmap` and `grad`; and float64 while x64 is off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxdescent as jd


def test_a_search_under_jit_and_vmap_returns_the_whole_result(scan, fitted):
    def fit_row(t, y, mask):
        return jd.curve_fit(scan.model, t, y, bounds={"rate": (0, 20)}, mask=mask)

    mask = np.arange(20).reshape(4, 5) != 7
    fit = jax.jit(jax.vmap(fit_row, (None, 0, 0)))(scan.t, scan.y, mask)
    assert (np.asarray(fit.success) == mask).all() and "19 of 20: Converged" in str(fit)
    assert_allclose(np.asarray(fit[0])[mask], fitted[0][mask], rtol=1e-6)
    assert_allclose(np.asarray(fit.covariance)[mask], fitted.covariance[mask], rtol=1e-4)
    assert_allclose(fit.predict(scan.t)[mask], fitted.predict()[mask], rtol=1e-6)


def test_derivatives_by_the_data_and_by_what_the_model_closes_over(scan):
    y = scan.y[0, :2].copy()
    y[0, 3], y[1] = np.nan, np.nan

    def rate(y, unit):
        fit = jd.curve_fit(lambda t, a, b, c: scan.model(t * unit, a, b, c), scan.t, y)
        return fit.params["b"][0]

    value, (by_y, by_unit) = jax.value_and_grad(rate, (0, 1))(y, 1.0)
    assert_allclose(by_unit, -value, rtol=1e-6)
    options = {"nan_policy": "omit", "xtol": 1e-14, "ftol": 1e-14}
    up, down = (
        optimize.curve_fit(scan.in_numpy, scan.t, y[0] + step * np.cos(scan.t), **options)[0][1]
        for step in (1e-3, -1e-3)
    )
    assert_allclose(by_y[0] @ np.cos(scan.t), (up - down) / 2e-3, rtol=1e-3)
    assert by_y[0, 3] == 0 and (by_y[1] == 0).all()


@pytest.mark.parametrize("jitted", [False, True])
def test_float64_with_x64_off_leaves_no_trace(jitted):
    t = 1.7e9 + np.arange(8.0)
    shape = 1 + np.arange(8.0) / 3

    def line(t, slope):
        return slope * shape * (t - 1.7e9)

    model = jax.jit(line) if jitted else line
    with jax.enable_x64(False):
        held = jax.jit(lambda a: model(a, 1.0))
        held(jnp.ones(8))  # JAX now holds a float32 copy of `shape`
        fit = jd.curve_fit(model, t, line(t, np.pi), [1])
        assert fit.params["slope"].dtype == np.float64
        assert fit.params["slope"] == pytest.approx(np.pi, rel=1e-10)
        assert_allclose(fit.predict(), line(t, np.pi), rtol=1e-10)
        assert model(jnp.ones((1,)), 2.0).dtype == (jnp.ones(8) * shape).dtype == np.float32
        with pytest.raises(ValueError, match="float32"):
            jax.jit(lambda y: jd.curve_fit(model, t, y).cost)(np.ones(8))


def test_float32_stays_float32_in_any_units():
    def peak(x, height, width):
        return height * jnp.exp(-0.5 * (x / width) ** 2)

    x = np.linspace(-4, 4, 40, dtype=np.float32)
    y = 4e-17 * (np.exp(-0.5 * x**2) + np.random.default_rng(0).normal(0, 0.01, 40))
    with jax.enable_x64(False):
        fit = jd.curve_fit(peak, x, y.astype(np.float32), bounds={"width": (0.01, 100)})
    assert fit.success and fit.cost.dtype == fit.reduced_chi2.dtype == np.float32
    assert_allclose(fit[0], [4e-17, 1], rtol=0.02)
    assert 5e-20 < fit.errors["height"] < 3e-19
