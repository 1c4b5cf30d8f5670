"""Shapes, masks, bad members and statistics of many fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxdescent as jd
from benchmarks.curves import datasets, statistics
from jaxdescent.curves.noise import Data, deviance_residuals


def test_each_member_gets_its_own_fit(scan, fitted):
    assert fitted.success.all() and fitted.covariance.shape == (4, 5, 3, 3)
    for place in [(0, 0), (1, 4), (3, 2)]:
        values, matrix = optimize.curve_fit(scan.in_numpy, scan.t, scan.y[place])
        assert_allclose(fitted[0][place], values, rtol=1e-4)
        assert_allclose(fitted.errors["rate"][place], matrix[1, 1] ** 0.5, rtol=1e-3)
    assert_allclose(
        fitted.predict(), scan.in_numpy(scan.t, *np.moveaxis(fitted[0], -1, 0)[..., None])
    )
    assert_allclose(fitted.predict(0), fitted.params["height"] + fitted.params["offset"])


def test_every_argument_may_differ_by_member(scan):
    t = scan.t * np.linspace(0.8, 1.2, 5)[:, None]
    sigma = np.linspace(1, 2, 4)[:, None, None] * np.linspace(1, 3, 16)
    offset, highest = np.linspace(0.95, 1.05, 20).reshape(4, 5), np.array([9, 9, 0.5, 9, 9])
    fit = jd.curve_fit(
        scan.model,
        t,
        scan.y,
        {"height": scan.y[..., 0], "rate": 0.4},
        sigma=sigma,
        absolute_sigma=True,
        bounds={"rate": (0, highest)},
        fixed={"offset": offset},
    )
    assert (fit.on_bound["rate"] == (highest == 0.5)).all()
    for i, j in [(0, 0), (3, 1), (2, 4)]:
        values, matrix = optimize.curve_fit(
            lambda t, a, b, c=offset[i, j]: scan.in_numpy(t, a, b, c),
            *(t[j], scan.y[i, j], (3, 1), sigma[i, 0], True),
        )
        assert_allclose(fit[0][i, j], [*values, offset[i, j]], rtol=1e-4)
        assert_allclose(fit.covariance[i, j, :2, :2], matrix, rtol=1e-3)


def test_bad_and_masked_members_cost_the_others_nothing(scan, fitted, tmp_path, compilations):
    y = np.memmap(tmp_path / "scan", ">f8", "w+", shape=scan.y.shape)
    y[:] = scan.y
    y[0, 0], y[0, 1], y[0, 2], y[0, 3, 2:], y[0, 4, 5] = 0, 7, np.nan, np.nan, np.inf
    mask, reports = np.arange(20).reshape(4, 5) < 17, []
    jd.curve_fit(scan.model, scan.t, scan.y)  # compiles, if the fixture's program was let go
    compilations.clear()
    fit = jd.curve_fit(scan.model, scan.t, y, mask=mask, progress=lambda *a: reports.append(a))
    assert not compilations and reports[-1] == (17, 17)
    assert fit.status[0].tolist() == [jd.Status.DEGENERATE] * 4 + [jd.Status.NON_FINITE]
    assert_allclose(fit[0][1:3], fitted[0][1:3], rtol=1e-7)
    assert np.isnan(fit[0][~mask]).all() and not fit.success[~mask].any()
    for line in ("2 of 20: The data are blank", "2 of 20: Fewer points", "3 of 20: Outside"):
        assert line in str(fit)
    table = fit.to_dataframe()
    assert len(table) == 17 and table.loc[(0, 4), "status"] == "NON_FINITE"
    assert table.loc[(2, 1), "rate_error"] == fit.errors["rate"][2, 1]


def test_a_data_frame_has_a_member_in_each_row(scan, fitted):
    fit = jd.curve_fit(scan.model, scan.t, pd.DataFrame(scan.y.reshape(20, 16)))
    assert_allclose(fit.params["rate"], fitted.params["rate"].ravel(), rtol=1e-7)


def test_nothing_to_fit(scan):
    fit = jd.curve_fit(scan.model, scan.t, scan.y, mask=np.zeros((4, 5), bool))
    assert np.isnan(fit.params["rate"]).all() and "20 of 20: Outside" in str(fit)
    assert jd.curve_fit(scan.model, scan.t, scan.y[:0]).cost.shape == (0, 5)


def test_intervals_cover_the_truth():
    assert all(0.94 <= share <= 0.96 for share in statistics.coverage(10_000).values())


def test_poisson_spots_reach_the_cramer_rao_bound():
    spots = statistics.spots(5000)
    assert spots.converged > 0.999 and 0.96 < spots.scatter < 1.05
    assert 0.93 < spots.coverage < 0.96


def test_poisson_is_the_exact_likelihood_with_empty_bins(scan):
    y = np.random.default_rng(1).poisson(scan.in_numpy(scan.t, 9, 1.2, 0.4), (3, 16)).astype(float)
    y[2, 3] = -1
    fit = jd.curve_fit(scan.model, scan.t, y, (5, 1, 1), bounds=(0, None), noise="poisson")
    assert (y[0] == 0).sum() >= 3 and fit.status.tolist() == [0, 0, jd.Status.INFEASIBLE]

    def half_deviance(p):
        return special.kl_div(y[0], scan.in_numpy(scan.t, *p)).sum()

    peer = optimize.minimize(half_deviance, (5, 1, 1), method="Nelder-Mead", tol=1e-10)
    assert_allclose([*fit[0][0], fit.cost[0]], [*peer.x, peer.fun], rtol=1e-5)
    slopes = optimize.approx_fprime(peer.x, lambda p: scan.in_numpy(scan.t, *p))
    fisher = slopes.T @ (slopes / scan.in_numpy(scan.t, *peer.x)[:, None])
    assert_allclose(fit.covariance[0], np.linalg.inv(fisher), rtol=1e-3)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 2e-4)])
def test_deviance_residuals_are_smooth_where_the_model_meets_the_data(dtype, rtol):
    mean = (50 * (1 + np.array([-0.9, -0.08, -0.06, -3e-3, -1e-3, 0, 1e-6, 0.06, 0.08, 9]))).astype(
        dtype
    )
    data = Data(jnp.full(10, 50, dtype), jnp.ones(10, dtype), None)
    values, slopes = jax.jit(
        lambda m: jax.jvp(lambda m: deviance_residuals(m, data), (m,), (m**0,))
    )(mean)
    excess = mean.astype(np.longdouble) / 50 - 1
    assert_allclose(values, np.sign(excess) * np.sqrt(100 * (excess - np.log1p(excess))), rtol)
    assert_allclose(values * slopes, excess / (1 + excess), 10 * rtol)
    assert slopes[5] == pytest.approx(50**-0.5, rel=rtol)


def test_osipi_vectors_are_within_their_tolerances(data_dir):
    data, references = datasets.osipi(data_dir)["osipi_t1_prostate"]
    fit = jd.curve_fit(data.model, data.x, data.y, bounds=data.bounds)
    reference, tolerance = references["r1"]
    assert fit.success.all() and (np.abs(fit.params["r1"] - reference) <= tolerance).all()
