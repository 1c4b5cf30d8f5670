import jax
import numpy as np
import pytest
import scipy.ndimage

import jaxdescent as jd

IMAGE = np.random.default_rng(0).random((20, 24))
MATRIX = np.array([[0.9, 0.2, 2.3], [-0.1, 1.1, 3.4], [2e-3, -1e-3, 1]])
SHAPE = (12, 14)


def places():
    y, x = np.mgrid[: SHAPE[0], : SHAPE[1]]
    u, v, depth = np.tensordot(MATRIX, [x, y, np.ones_like(x)], 1)
    return v / depth, u / depth


@pytest.mark.parametrize(("interpolation", "order"), [("nearest", 0), ("linear", 1)])
def test_it_agrees_with_scipy_at_any_scale_of_the_matrix(interpolation, order):
    expected = scipy.ndimage.map_coordinates(IMAGE, places(), order=order)
    for scale in (1, -3, 1e-12):
        found = jd.align.warp(IMAGE, scale * MATRIX, SHAPE, interpolation=interpolation)
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_cubic_interpolation_is_exact_for_a_quadratic():
    y, x = np.mgrid[:20, :24.0]
    found = jd.align.warp(x * y + x * x, MATRIX, SHAPE, interpolation="cubic")
    y, x = places()
    np.testing.assert_allclose(found, x * y + x * x)


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i2", "u4"])
def test_integers_keep_their_type_and_channels_and_do_not_wrap(dtype):
    limits = np.iinfo(dtype)
    image = np.dstack([np.where(IMAGE > 0.5, limits.max, limits.min)] * 4).astype(dtype)
    found = jd.align.warp(image, MATRIX, (*SHAPE, 3), interpolation="cubic")
    assert found.dtype == np.dtype(dtype).newbyteorder("=") and found.shape == (*SHAPE, 4)
    exact = jd.align.warp(image[..., 0].astype(float), MATRIX, SHAPE, interpolation="cubic")
    assert exact.max() > limits.max
    np.testing.assert_allclose(found[..., 3], exact.clip(limits.min, limits.max), atol=1)


def test_missing_pixels_do_not_spread_and_the_outside_is_filled():
    image = np.ma.masked_array(IMAGE)
    image[12, 15] = np.ma.masked
    expected = np.pad(image.filled(np.nan)[10:, 12:], ((0, 2), (0, 2)), constant_values=-1)
    found = jd.align.warp(image, [[1, 0, 12], [0, 1, 10]], SHAPE, fill=-1)
    np.testing.assert_allclose(found, expected)


def test_it_has_derivatives_in_a_batch():
    def total(shift):
        matrix = jax.numpy.eye(3).at[0, 2].set(shift)
        return jd.align.warp(3.0 * np.mgrid[:20, :24][1], matrix, SHAPE).mean()

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(total)))(np.array([0.5, 2.2])), 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image": np.zeros((2, 3, 4, 5))}, "jax.vmap"),
        ({"matrix": np.zeros((3, 3))}, "matrix must be a finite, invertible"),
        ({"shape": IMAGE}, "shape must be the template's"),
        ({"shape": (0, 4)}, "shape must be at least 1"),
        ({"interpolation": "sinc"}, "interpolation must be one of"),
        ({"image": np.zeros((4, 4), np.uint8), "fill": np.nan}, "uint8 cannot hold"),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.align.warp(**{"image": IMAGE, "matrix": MATRIX, "shape": SHAPE} | change)
