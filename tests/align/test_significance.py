"""Verdicts on photon counts. All share one shape, and so one compilation."""

import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.align.significance import _moment_forms, tensor_terms
from jaxdescent.align.warps import descent_images

Y, X = np.mgrid[:128, :128]
SHIFT = np.array([2.3, -1.6])


def frame(rng, centres, height, width=2.0):
    spots = sum(np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * width**2)) for x, y in centres)
    return rng.poisson(20 + height * spots).astype(np.uint16)


def align(first, second):
    return jd.align.prepare(first, warp="translation")(second)


@pytest.mark.parametrize(("count", "height"), [(25, 40), (25, 15), (5, 40), (150, 15)])
def test_noisy_spots_are_aligned_and_a_success(count, height):
    rng = np.random.default_rng(0)
    for centres in rng.uniform(8, 120, (5, count, 2)):
        result = align(frame(rng, centres, height), frame(rng, centres + SHIFT, height))
        assert result.success
        np.testing.assert_allclose(result.matrix[:2, 2], SHIFT, atol=0.6)


@pytest.mark.parametrize(("count", "height"), [(25, 40), (25, 400), (8, 40), (150, 15), (1, 0)])
def test_unrelated_spots_and_pure_noise_fail(count, height):
    rng = np.random.default_rng(1)
    for first, second in rng.uniform(8, 120, (5, 2, count, 2)):
        assert not align(frame(rng, first, height), frame(rng, second, height)).success


def test_a_match_of_only_half_the_spots_fails():
    rng = np.random.default_rng(2)
    centres = rng.uniform(8, 120, (40, 2))
    torn = centres + np.where(np.arange(40)[:, None] % 2, [8, 5], 0)
    assert not align(frame(rng, centres, 40), frame(rng, torn, 40)).success


def test_later_attempts_keep_to_the_family_of_warps():
    rng = np.random.default_rng(3)
    result = align(frame(rng, [[64, 64]], 400, 12), frame(rng, [[64, 64]], 400, 12 / 1.3))
    np.testing.assert_allclose(result.matrix[:2, :2], np.eye(2), atol=1e-5)


def test_the_moments_give_the_hessian_of_the_steepest_descent_images():
    gradient = np.random.default_rng(4).normal(size=(2, 1, 5, 6))
    x, y = np.linspace(-1, 1, 6)[None], np.linspace(-0.8, 0.7, 5)[:, None]
    rows = descent_images(*gradient, x, y, 8).reshape(8, -1)
    powers, forms = _moment_forms(8)
    terms = tensor_terms(gradient, gradient)
    moments = [[np.sum(term * x**i * y**j) for i, j in powers] for term in terms]
    np.testing.assert_allclose(np.tensordot(moments, forms, 2), rows @ rows.T)
