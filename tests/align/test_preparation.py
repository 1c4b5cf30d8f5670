import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdescent as jd
from jaxdescent.align import warps
from jaxdescent.align.appearance import orthonormalise
from jaxdescent.align.weights import quantile

TEMPLATE = np.random.default_rng(0).random((20, 24))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warp": "rigid"}, "warp must be one of"),
        ({"algorithm": "ecc"}, "algorithm must be one of"),
        ({"algorithm": "po", "loss": jd.Huber()}, "'po' takes no loss"),
        ({"algorithm": "ic", "appearance": [TEMPLATE]}, "models no appearance"),
        ({"loss": "huber"}, "loss must be None or"),
        ({"loss": jd.Huber(block=2)}, "block=1"),
        ({"appearance": TEMPLATE}, "appearance must be a list of images"),
        ({"appearance": [TEMPLATE.T]}, "shaped like the template"),
        ({"appearance": []}, "one or more images"),
        ({"appearance": [TEMPLATE * np.nan]}, "appearance holds pixels that are not finite"),
        ({"mask": np.ones((3, 3))}, "mask must hold a number for each"),
        ({"mask": np.zeros((20, 24), bool)}, "keep at least one pixel"),
        ({"mask": -TEMPLATE}, "not negative"),
        ({"levels": 5}, "has room for 3"),
        ({"tol": -1}, "tol must lie in"),
        ({"template": TEMPLATE[:2]}, "at least 3 × 3"),
        ({"template": TEMPLATE * np.inf}, "template holds pixels that are not finite"),
        ({"template": TEMPLATE * np.nan}, "one pixel that is not NaN"),
        ({"template": "face.png"}, "template must be an array of pixels"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.align.prepare(**{"template": TEMPLATE, **options})


def test_bad_calls_are_named():
    aligner = jd.align.prepare(TEMPLATE)
    with pytest.raises(ValueError, match="initial must be a 3 × 3 or 2 × 3"):
        aligner(TEMPLATE, np.ones(6))
    with pytest.raises(ValueError, match="image must have shape"):
        aligner(np.ones((5, 20, 24)))
    with pytest.raises(ValueError, match="frames is empty"):
        jd.align.track(aligner, [])
    with pytest.raises(TypeError, match="frames must be a sequence"):
        jd.align.track(aligner, TEMPLATE)


def test_the_basis_is_orthonormal_under_the_mask_and_drops_repeats():
    rng = np.random.default_rng(1)
    images, weights = rng.normal(size=(4, 3, 8, 9)), rng.random((8, 9))
    images[3] = 1000 * images[0] - images[1]
    basis, mixing = orthonormalise(images, weights)
    products = np.einsum("ichw,jchw,hw->ij", basis, basis, weights)
    np.testing.assert_allclose(products, np.diag([1, 1, 1, 0]), atol=1e-10)
    np.testing.assert_allclose(np.tensordot(mixing.T, images, 1), basis)


def test_pca_finds_the_modes_that_made_the_examples():
    rng = np.random.default_rng(2)
    modes = np.linalg.qr(rng.normal(size=(480, 2)))[0].T
    amounts = rng.normal(size=(30, 2)) * [3, 1]
    examples = TEMPLATE + (amounts @ modes).reshape(30, 20, 24)
    mean, images, deviations = jd.align.pca(examples, 2)
    np.testing.assert_allclose(mean, examples.mean(axis=0))
    np.testing.assert_allclose(np.linalg.norm(images.reshape(2, -1) @ modes.T, axis=1), 1)
    np.testing.assert_allclose(deviations**2, np.linalg.eigvalsh(np.cov(amounts.T))[::-1])
    with pytest.raises(ValueError, match="vary in only 2 ways"):
        jd.align.pca(examples, 3)


@given(st.integers(0, 1000), st.sampled_from(list(warps.PARAMETERS.values())))
def test_warps_invert_and_give_back_their_parameters(seed, count):
    parameters = np.random.default_rng(seed).uniform(-0.2, 0.2, count)
    matrix = warps.matrix_of(parameters)
    np.testing.assert_allclose(warps.invert(matrix), np.linalg.inv(matrix), atol=1e-12)
    np.testing.assert_allclose(warps.parameters_of(2 * matrix, count), parameters, atol=1e-12)


@pytest.mark.parametrize("share", [0.1, 0.5, 1.0])
def test_the_quantile_is_that_of_a_sort(share):
    rng = np.random.default_rng(3)
    values, weights = rng.lognormal(0, 8, (30, 30)), rng.integers(3, size=(30, 30)) * 1.0
    expected = np.quantile(values, share, weights=weights, method="inverted_cdf")
    assert quantile(values, weights, share) == pytest.approx(expected, rel=3e-4)
