"""CONVERGED means a minimum, whatever the units, offsets and bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from benchmarks.curves import datasets
from benchmarks.solvers import verdicts


@pytest.mark.parametrize(
    ("shape", "dtype", "bounded"),
    [("peak", np.float32, False), ("logistic", np.float32, True)],
)
def test_every_success_is_stationary(shape, dtype, bounded):
    found, false = verdicts.trial(shape, 1000, dtype, bounded, seed=11)
    assert not false.any() and found.success.mean() > 0.7


def test_a_peak_that_has_spread_into_a_constant_is_no_success():
    # Some of these end with a rate of zero, where the location, offset or not, has no effect.
    found, false = verdicts.trial("lorentzian", 5000, np.float64, True, seed=1)
    assert not false.any() and (found.status == jd.Status.DEGENERATE).sum() > 20


def test_a_linear_solve_that_fails_in_float32_is_no_success():
    # One of these starts so far from its peak that three columns are under 1e-23.
    assert not verdicts.trial("peak", 5000, np.float32, False, seed=2)[1].any()


def test_the_check_of_stationarity_can_fail():
    fits = verdicts.draw("peak", 200, np.float64, 0)
    assert verdicts.is_stationary("peak", fits, fits.start).mean() < 0.05


@pytest.mark.parametrize("container", [dict, pd.DataFrame])
def test_every_success_is_stationary_in_any_container(container):
    fits = verdicts.draw("lorentzian", 20, np.float64, 5)
    members = [verdicts.Fits(*member) for member in zip(*fits, strict=True)]
    found = [verdicts.solve("lorentzian", one, container=container) for one in members]
    success = np.array([one.success for one in found])
    stationary = verdicts.is_stationary("lorentzian", fits, np.array([one.x for one in found]))
    assert stationary[success].all() and success.sum() >= 15


@pytest.mark.parametrize("method", [jd.LevenbergMarquardt(), jd.GaussNewton()], ids=["lm", "gn"])
def test_an_offset_does_not_end_the_solve(method):
    def residual(centre, origin):
        x = origin + jnp.linspace(-100, 100, 101)
        return 3 * (
            jnp.exp(-0.5 * ((x - centre) / 20) ** 2) - jnp.exp(-0.5 * ((x - origin - 15) / 20) ** 2)
        )

    for origin in (0.0, 1.7e9, -1e12):
        found = jd.least_squares(residual, origin, origin, method=method)
        assert found.success and abs(found.x - origin - 15) < 1e-3


def test_a_column_of_rounding_noise_does_not_throw_its_parameter():
    x, y = np.meshgrid(np.arange(-7.0, 8), np.arange(-7.0, 8))

    def spot(p):
        u = jnp.cos(p[3]) * (x - p[4]) + jnp.sin(p[3]) * (y - p[5])
        v = jnp.cos(p[3]) * (y - p[5]) - jnp.sin(p[3]) * (x - p[4])
        return p[0] * jnp.exp(-0.5 * ((u / p[1]) ** 2 + (v / p[2]) ** 2)) + p[6]

    picture = spot(np.array([10, 3, 1.5, 0.6, 0.4, -0.3, 1]))
    for width in (1.7, 1.3, 2.1, 2.9):
        start = np.array([8, width, width, 0, 0.1, 0.1, 0.5])
        found = jd.least_squares(lambda p, z: spot(p) - z, start, picture)
        assert found.success and found.cost < 1e-20 and abs(found.x[3]) < 20


@pytest.mark.parametrize("height", [4e-17, 4e-30, 4e25])
def test_extreme_units_in_float32(height):
    t = np.linspace(-4, 4, 60)
    y = np.exp(-0.5 * t**2) + 0.01 * np.random.default_rng(0).normal(size=60)

    def residual(p, y):
        return p[0] * jnp.exp(-0.5 * (t / p[1]) ** 2) - y

    def fit(height):
        found = jd.least_squares(residual, np.array([0.75 * height, 1.3]), height * y)
        errors = jd.covariance(residual, found.x, height * y).standard_errors
        assert found.success and found.x.dtype == np.float32
        return np.array([found.x, errors], float) / [height, 1]

    with jax.enable_x64(False):
        assert_allclose(fit(height), fit(1.0), rtol=1e-3)


def peak(p, y):
    return p[0] * jnp.exp(-0.5 * (jnp.linspace(-5, 5, 30) - p[1]) ** 2) + p[2] - y


@pytest.mark.parametrize("centre", [25.0, 100.0])
def test_a_start_on_a_plateau_is_no_success(centre):
    y = peak(np.array([2, 0, 1.0]), 0)
    found = jd.least_squares(peak, np.array([1, centre, 0.5]), y)
    assert found.cost < 1e-20 or not found.success
    assert centre < 100 or found.status == jd.Status.DEGENERATE


def test_a_valley_that_runs_to_infinity_is_given_up_early():
    t = np.linspace(0, 1, 12)
    convex = t + 0.2 * t**2  # the best saturating curve is a straight line, which none reaches
    found = jd.least_squares(lambda p, y: p[0] * (1 - jnp.exp(-t / p[1])) - y, np.ones(2), convex)
    assert not found.success and found.steps <= 200


def test_bounded_real_curves(data_dir):
    data = datasets.dose_sarcoma(data_dir)

    def fit(y):
        def residual(p, y):
            return data.model(data.x, *p) - y

        return jd.least_squares(residual, np.array(data.start), y, bounds=data.bounds)

    found = jax.vmap(fit)(data.y[1500:1800])
    assert found.success[77] and abs(found.cost[77] - 0.00165) < 1e-5
    # A curve that is flat over every dose does not determine where its step lies.
    shape = data.model(data.x[None], *found.x.T[:2, :, None], 1, 0, xp=np)
    assert not (found.success & (np.ptp(shape, axis=1) < 1e-12)).any()
