"""Standard errors count only the points and the parameters that count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd

T = np.linspace(0, 1, 12)
DESIGN = np.vander(T, 3)
Y = DESIGN @ [1, -2, 0.5] + 0.05 * np.random.default_rng(0).normal(size=12)


def residual(p, y):
    return DESIGN @ p - y


def regression(design, y):
    p, squares = np.linalg.lstsq(design, y)[:2]
    return p, squares[0] / (len(y) - len(p)) * np.linalg.inv(design.T @ design)


@pytest.mark.parametrize("lower", [0.25, -np.inf], ids=["fixed", "pressed"])
def test_a_parameter_that_bounds_hold(lower):
    p, expected = regression(DESIGN[:, :2], Y - 0.25)
    bounds = np.array([-9, -9, lower]), np.array([9, 9, 0.25])
    found = jd.covariance(residual, np.r_[p, 0.25], Y, bounds=bounds)
    assert found.rank == 2
    assert_allclose(found.matrix, np.pad(expected, (0, 1)), atol=1e-14)
    assert_allclose(found.standard_errors, np.r_[np.sqrt(np.diag(expected)), 0])


def test_missing_points():
    kept = ~np.isin(np.arange(12), [1, 5, 6])
    p, expected = regression(DESIGN[kept], Y[kept])
    found = jd.covariance(residual, p, np.where(kept, Y, np.nan), mask=kept)
    assert_allclose(found.matrix, expected)
    with pytest.raises(ValueError, match="mask must be shaped like the residual"):
        jd.covariance(residual, p, Y, mask=kept[1:])


def test_trimmed_points_count_as_missing():
    p, expected = regression(DESIGN[3:], Y[3:])
    found = jd.covariance(residual, p, Y + 9 * (np.arange(12) < 3), loss=jd.Trimmed(0.25))
    assert_allclose(found.matrix, expected)


@pytest.mark.parametrize("loss", [jd.Huber(1.0), jd.Cauchy(2.0)], ids=["huber", "cauchy"])
def test_robust_errors_match_the_scatter_of_robust_fits(loss):
    t, rng = np.linspace(-1, 1, 80), np.random.default_rng(0)
    noise = rng.normal(size=(3000, 80)) * np.where(rng.random((3000, 80)) < 0.1, 20, 1)

    def line(p, y):
        return p[0] * t + p[1] - y

    def fit(y):
        x = jd.least_squares(line, jnp.zeros(2), y, loss=loss).x
        return x, jd.covariance(line, x, y, loss=loss).standard_errors

    x, errors = jax.vmap(fit)(noise)
    assert_allclose(np.sqrt(np.mean(errors**2, axis=0)), x.std(axis=0), rtol=0.08)
