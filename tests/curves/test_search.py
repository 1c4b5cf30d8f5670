"""Fits without a guess."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from benchmarks.curves import datasets, simulated
from jaxdescent.curves.curve import Curve
from jaxdescent.curves.linear import find_linear, solve_in_box
from jaxdescent.runtime.tracing import trace

INF = np.inf


def least_cost_on_a_grid(t, y):
    """Of inversion recovery, by brute force over T1 and the efficiency."""
    t1, efficiency = np.meshgrid(np.geomspace(50, 4000, 1500), np.linspace(1.5, 2, 40))
    curves = datasets.inversion_recovery(t, t1.reshape(-1, 1), 1, efficiency.reshape(-1, 1), xp=np)
    curves /= np.linalg.norm(curves, axis=1, keepdims=True)
    return (np.sum(y**2, axis=1) - np.max(y @ curves.T, axis=1) ** 2) / 2


def test_the_search_finds_the_best_minimum_where_x_differs_by_slice():
    rng = np.random.default_rng(0)
    t = np.linspace(100, 1800, 18) + 54 * np.arange(2)[:, None]
    truth = rng.uniform((200, 200, 1.6), (2500, 900, 2), (100, 2, 3))
    y = datasets.inversion_recovery(t, *np.moveaxis(truth, -1, 0)[..., None], xp=np)
    y = np.abs(rng.normal(y, 15))
    bounds = {"t1": (1, 4000), "m0": (0, 9 * y.max(axis=2)), "efficiency": (1.5, 2)}
    fit = jd.curve_fit(datasets.inversion_recovery, t, y, bounds=bounds)
    least = np.stack([least_cost_on_a_grid(t[k], y[:, k]) for k in range(2)], axis=1)
    assert np.mean(fit.cost <= least * (1 + 1e-4)) >= 0.99
    again = jd.curve_fit(datasets.inversion_recovery, t, y, bounds=bounds)
    assert_allclose(again[0], fit[0], rtol=1e-12)


def test_odd_units_outliers_and_bounds_that_differ_for_each_member():
    rng = np.random.default_rng(1)
    centre = 2.8e9 + 1e8 * np.arange(12) + rng.uniform(1e7, 9e7, 12)
    hertz = 2.8e9 + 1e8 * (np.arange(12)[:, None] + np.linspace(0, 1, 60))
    y = simulated.resonance(hertz, 3e-12, 0.2, centre[:, None], 4e6, xp=np)
    y += rng.normal(0, 1e-14, y.shape)
    y[np.arange(12), np.where(centre % 1e8 < 5e7, 50, 10)] = 0  # far deeper than the dip
    bounds = {"centre": (hertz[:, 0], hertz[:, -1]), "width": (1e6, 3e7), "contrast": (0, 1)}
    fit = jd.curve_fit(simulated.resonance, hertz, y, bounds=bounds, loss=jd.Tukey(1e-13))
    assert fit.success.all()
    assert_allclose(fit.params["centre"], centre, atol=3e5)


def test_a_guess_chooses_the_minimum_unless_a_search_is_asked_for():
    def peak(x, height, centre):
        return height * jnp.exp(-((x - centre) ** 2))

    x = np.linspace(0, 20, 50)
    y = np.exp(-((x - 4) ** 2)) + 2 * np.exp(-((x - 15) ** 2))
    options = {"p0": {"centre": 4.5}, "bounds": (0, INF)}
    assert_allclose(jd.curve_fit(peak, x, y, **options)[0], [1, 4], rtol=1e-4)
    assert_allclose(jd.curve_fit(peak, x, y, search=True, **options)[0], [2, 15], rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "x", "bounds", "expected"),
    [
        (datasets.inversion_recovery, (100, 1800), [(1, 0, 1.5), (4e3, 1e7, 2)], ((1,), True)),
        (
            datasets.dose_response,
            (-12, -5),
            [(3, 0, 1e-4, 1e-4), (12, 9, 1e6, 1e6)],
            ((2, 3), True),
        ),
        (simulated.ivim, (0, 1e9), [(0, 0, 0, 0), (INF, 1, INF, INF)], ((0,), True)),
        (
            lambda x, a, k: 1 + a * jnp.exp(-k * x),
            (0, 1e-9),
            [(-INF, 0), (INF, INF)],
            ((0,), False),
        ),
        (lambda x, a, b: jnp.abs(a * x - b), (0, 1), [(0, 0), (9, 9)], ((), False)),
    ],
)
def test_linear_parameters_are_found(model, x, bounds, expected):
    x, count = np.linspace(*x, 12), len(bounds[0])
    closed = trace(lambda x, p: model(x[0], *p), [x], [np.float64(1)] * count)
    assert find_linear(Curve(closed, [x], [None] * count, x.shape), *bounds, x.dtype) == expected


def test_the_closed_form_keeps_to_the_bounds():
    columns = np.random.default_rng(2).normal(size=(3, 20))
    y = np.array([[1.0, 2, 3], [1, -2, 3]]) @ columns
    gram = {(i, j): columns[i] @ columns[j] for i in range(3) for j in range(i, 3)}
    c, fall = solve_in_box(gram, list(jnp.asarray(columns @ y.T)), [0] * 3, [INF] * 3)
    (first, last), *_ = np.linalg.lstsq(columns[::2].T, y[1])
    assert_allclose(np.transpose(c), [[1, 2, 3], [first, 0, last]], atol=1e-2)
    assert fall[0] == pytest.approx(-y[0] @ y[0])
