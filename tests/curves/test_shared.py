"""Global analysis, against one dense solve by SciPy."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

import jaxdescent as jd


def test_values_and_covariance_are_those_of_the_dense_problem(scan):
    rng = np.random.default_rng(3)
    y = scan.in_numpy(scan.t, rng.uniform(1, 4, (8, 1)), 1.3, rng.random((8, 1)))
    y += rng.normal(0, 0.05, y.shape)
    y[0, 4], y[6] = np.nan, np.nan
    fit = jd.curve_fit(scan.model, scan.t, y, {"rate": 2}, shared=["rate"], mask=np.arange(8) < 7)
    known = np.isfinite(y[:6])

    def dense(_, rate, *own):
        heights, offsets = np.reshape(own, (2, 6, 1))
        return scan.in_numpy(scan.t, heights, rate, offsets)[known]

    values, matrix = optimize.curve_fit(dense, None, y[:6][known], np.ones(13), xtol=1e-13)
    assert fit.success.tolist() == [True] * 6 + [False] * 2 and fit.dof.sum() == 95 - 12
    for member in range(6):
        places = [1 + member, 0, 7 + member]
        assert_allclose(fit[0][member], values[places], rtol=1e-5)
        assert_allclose(fit.covariance[member], matrix[np.ix_(places, places)], rtol=1e-3)
    assert np.isnan(fit[0][6:]).all() and "Shared\n  rate" in str(fit)
