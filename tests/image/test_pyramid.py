import jax
import numpy as np
import scipy.ndimage

from jaxdescent.image.pyramid import halve, shrink, slopes, smooth

Y, X = np.mgrid[:21, :26].astype(float)
RNG = np.random.default_rng(0)
NOISE, HOLES = RNG.random((2, 21, 26)), RNG.random((21, 26)) > 0.3


def test_pixels_lie_where_they_are_said_to():
    ramps = np.stack([X, Y])
    np.testing.assert_allclose(shrink(ramps), 2 * ramps[:, :9, :12] + 1.5)
    halved, weights = halve(ramps, np.ones_like(X))
    np.testing.assert_allclose(halved[:, 1:, 1:-1], 2 * ramps[:, 1:10, 1:12] + 0.5)
    assert weights[0, 0] == (7 / 8) ** 2 and weights[1, 1] == 1


def test_nothing_leaks_in_from_borders_or_holes():
    image, weights = np.where(HOLES, 0.7, 99), 1.0 * HOLES
    np.testing.assert_allclose(halve(image, weights)[0], 0.7)
    np.testing.assert_allclose(smooth(image, weights, 1.5), 0.7)


def test_smoothing_is_gaussian():
    expected = scipy.ndimage.gaussian_filter(NOISE[0], 2, truncate=3)
    np.testing.assert_allclose(
        smooth(NOISE[0], np.ones_like(X), 2)[6:-6, 6:-6], expected[6:-6, 6:-6]
    )


def test_slopes_are_numpys_and_step_around_holes():
    np.testing.assert_allclose(slopes(NOISE, X >= 0), np.gradient(NOISE, axis=(2, 1)))
    along_x, along_y = slopes(np.where(HOLES, 2 * X - Y, 99), HOLES)
    assert set(along_x[HOLES]) == {0, 2} and set(along_y[HOLES]) == {0, -1}


def test_jax_agrees_with_numpy():
    def everything(image, weights):
        return *halve(image, weights), smooth(image, weights, 1), *slopes(image, weights > 0)

    arguments = NOISE.astype(np.float32), HOLES.astype(np.float32)
    for traced, plain in zip(jax.jit(everything)(*arguments), everything(*arguments), strict=True):
        assert traced.dtype == plain.dtype == np.float32
        np.testing.assert_allclose(traced, plain, atol=1e-6)
