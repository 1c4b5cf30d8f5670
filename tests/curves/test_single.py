"""One curve, against SciPy, lmfit and NIST."""

import functools

import jax.numpy as jnp
import lmfit
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxdescent as jd
from benchmarks.solvers import nist_problems
from jaxdescent.curves.report import with_error
from jaxdescent.curves.student import student_factor

TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
SIGMA = np.linspace(0.03, 0.1, 16)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(*[np.arange(16)] * 2))


@pytest.mark.parametrize(
    "options",
    [{"sigma": SIGMA, "absolute_sigma": True}, {"sigma": CORRELATED}],
    ids=["absolute", "correlated"],
)
def test_a_scipy_call_gives_scipys_answer(scan, options):
    y = scan.y[0, 0]
    popt, pcov = jd.curve_fit(scan.model, list(scan.t), y, method="lm", **TIGHT, **options)
    expected = optimize.curve_fit(scan.in_numpy, scan.t, y, **TIGHT, **options)
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_allclose(pcov, expected[1], rtol=1e-4)


def test_statistics_band_and_report_agree_with_lmfit(scan):
    y, grid = scan.y[1, 2], np.linspace(0, 5, 16)
    fit = jd.curve_fit(scan.model, scan.t, y)
    peer = lmfit.Model(scan.in_numpy).fit(y, t=scan.t, height=1, rate=1, offset=1)
    for name, parameter in peer.params.items():
        assert fit.params[name] == pytest.approx(parameter.value, rel=1e-4)
        assert fit.errors[name] == pytest.approx(parameter.stderr, rel=1e-3)
    assert_allclose([fit.reduced_chi2, fit.aic, fit.dof], [peer.redchi, peer.aic, peer.nfree], 1e-6)
    low, high = fit.band(grid)
    assert_allclose((high + low) / 2, peer.eval(t=grid), rtol=1e-4)
    assert_allclose((high - low) / 2, peer.eval_uncertainty(t=grid, sigma=0.95), rtol=1e-3)
    rate = peer.params["rate"]
    assert_allclose(fit.intervals(0.9)["rate"], stats.t.interval(0.9, 13, rate, rate.stderr), 1e-3)
    assert with_error(rate.value, rate.stderr) in str(fit)
    assert f"rate, offset    {rate.correl['offset']:+.3f}" in str(fit)


def test_missing_points_are_counted_out_however_they_are_marked(scan):
    y, kept = scan.y[0, 1], np.arange(16) % 5 != 2
    expected = optimize.curve_fit(scan.in_numpy, scan.t[kept], y[kept], **TIGHT)
    gaps = np.where(kept, y, np.nan)
    for x, data in [
        (scan.t, gaps),
        (scan.t, np.ma.array(np.where(kept, y, 9999), mask=~kept)),
        (pd.Series(scan.t), pd.Series(gaps, dtype="Float64")),
        (np.where(kept, scan.t, np.nan).astype(">f8"), y.astype(">f8")),
    ]:
        fit = jd.curve_fit(scan.model, x, data)
        assert (fit.points, fit.dof) == (13, 10)
        assert_allclose(fit[0], expected[0], rtol=1e-6)
        assert_allclose(fit[1], expected[1], rtol=1e-4)


def test_a_parameter_that_is_fixed_or_held_by_a_bound_is_counted_out(scan):
    y = scan.y[2, 2]
    values, matrix = optimize.curve_fit(lambda t, a, b: scan.in_numpy(t, a, b, 0.9), scan.t, y)
    fixed = jd.curve_fit(scan.model, scan.t, y, {"offset": 0.9}, fixed=[2])
    held = jd.curve_fit(scan.model, scan.t, y, (1, 1, 0), bounds={"offset": (None, 0.9)})
    for fit in (fixed, held):
        assert fit.success and fit.dof == 14 and fit.errors["offset"] == 0
        assert_allclose(fit[0], [*values, 0.9], rtol=1e-5)
        assert_allclose(fit.covariance, np.pad(matrix, (0, 1)), rtol=1e-3)
    assert held.on_bound == {"height": False, "rate": False, "offset": True}
    assert "fixed" in str(fixed) and "on a bound" in str(held)


def test_a_robust_loss_in_scipys_spelling(scan):
    y = scan.y[0, 0] + 3 * (np.arange(16) == 6)
    options = {"p0": [3, 1, 1], "loss": "soft_l1", "f_scale": 0.05, "method": "trf"}
    fit = jd.curve_fit(f=scan.model, xdata=scan.t, ydata=y, maxfev=5000, **options)
    expected, _ = optimize.curve_fit(scan.in_numpy, scan.t, y, **options, **TIGHT)
    assert_allclose(fit[0], expected, rtol=1e-5)
    assert 0.01 < fit.errors["rate"] < 0.2  # least squares gives about 1


def test_nist_certified_deviations(data_dir):
    problem = nist_problems.load(data_dir / "nist", "Bennett5")

    def model(x, *b):
        return nist_problems.MODELS["Bennett5"](jnp.array(b), x)

    fit = jd.curve_fit(model, *problem.data, problem.starts[1])
    assert fit.success and fit.names == ("b0", "b1", "b2")
    assert nist_problems.digits(fit[0], problem.certified) > 6
    assert nist_problems.digits(list(fit.errors.values()), problem.deviations) > 5


def test_a_table_as_x_and_complex_data():
    def impedance(table, resistance, capacitance, *, leads):
        return leads + resistance / (1 + 1j * table.omega * resistance * capacitance)

    table = pd.DataFrame({"omega": np.geomspace(1, 1e4, 12), "operator": "A"})
    model = functools.partial(impedance, leads=5.0)
    y = model(table, 200, 3e-5).to_numpy()
    fit = jd.curve_fit(model, table, y, [100, 1e-5])
    assert fit.success and fit.points == 24
    assert_allclose(fit[0], [200, 3e-5], rtol=1e-7)
    assert_allclose(fit.predict(), y, rtol=1e-7)


def test_zeros_may_be_fitted_but_parameters_must_be_determined():
    def circle(points, x0, y0, radius, spare):
        return jnp.hypot(points[0] - x0, points[1] - y0) - radius * spare

    angles = np.linspace(0, 5, 9)
    points = np.stack([1 + 3 * np.cos(angles), 2 + 3 * np.sin(angles)])
    fit = jd.curve_fit(circle, points, np.zeros(9), [0, 0, 1, 1], bounds=(-9, 9), fixed=["spare"])
    assert fit.success
    assert_allclose(fit[0], [1, 2, 3, 1], rtol=1e-7)
    loose = jd.curve_fit(circle, points, 0.01 * np.cos(7 * angles), [0, 0, 1, 1])
    assert loose.status == jd.Status.DEGENERATE
    assert np.isinf(loose.covariance[2, 2]) and np.isfinite(loose.errors["x0"])


@pytest.mark.parametrize("level", [0.5, 0.68, 0.95, 0.9999])
def test_students_t(level):
    dof = np.array([1, 2, 3, 4, 5, 8, 30, 10**6])
    assert_allclose(student_factor(level, dof), stats.t.ppf(0.5 + level / 2, dof), rtol=1e-4)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2.50159, 0.01234, "2.502 ± 0.012"),
        (1234.5, 256, "1230 ± 260"),
        (4.0123e-17, 1.1e-19, "(4.012 ± 0.011)e-17"),
        (3, np.inf, "3 ± inf"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert with_error(value, error) == text
