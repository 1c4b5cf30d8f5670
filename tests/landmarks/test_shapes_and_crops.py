import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from jaxdescent.landmarks.crops import CROP_PIXELS, OBJECT_PIXELS, crop
from jaxdescent.landmarks.geometry import frame_of, frame_of_labelled
from jaxdescent.landmarks.mean_shape import mirror_map, procrustes_mean, spread_points


def random_complex(random, *shape):
    return random.normal(size=(*shape, 2)) @ [1, 1j]


@given(st.integers(0, 1000))
def test_frames_are_least_squares_fits(seed):
    mean, shape = random_complex(np.random.default_rng(seed), 2, 7)
    mean -= mean.mean()
    design = np.c_[mean, np.ones(7)]
    np.testing.assert_allclose(np.ravel(frame_of(mean, shape)), np.linalg.lstsq(design, shape)[0])
    shape[:2] = np.nan
    expected = np.linalg.lstsq(design[2:], shape[2:])[0]
    np.testing.assert_allclose(np.ravel(frame_of_labelled(mean, shape)), expected)


@given(st.integers(0, 1000))
def test_the_mean_of_moved_copies_is_the_shape_even_with_gaps(seed):
    random = np.random.default_rng(seed)
    shape = random_complex(random, 6)
    copies = random_complex(random, 12, 1) * shape + random_complex(random, 12, 1)
    copies[np.arange(12), np.arange(12) % 6] = np.nan
    mean = procrustes_mean(copies)
    np.testing.assert_allclose(frame_of(mean, shape).place(mean), shape, atol=1e-9)
    assert np.abs(mean).max() == pytest.approx(0.5)


def test_only_a_symmetric_mean_is_mirrored(toy):
    mean = toy.POINTS - toy.POINTS.mean()
    assert tuple(mirror_map("auto", mean * np.exp(0.07j))) == toy.MIRROR
    assert mirror_map("auto", mean + 0.2 * np.eye(8)[0]) is None


def test_patches_are_spread_and_never_repeated():
    clusters = np.repeat([-1, 1, 1j], 4)
    assert sorted(spread_points(clusters, 3) // 4) == [0, 1, 2]
    assert spread_points(clusters, 99).tolist() == list(range(12))


@pytest.mark.parametrize("spacing", [0.4, 1.7, 4.5])
def test_crops_agree_with_pillow_whether_traced_or_not(spacing):
    image = np.random.default_rng(0).random((900, 950), np.float32)
    centre, half = 480.3 + 440.8j, spacing * CROP_PIXELS / 2
    box = np.array([centre.real, centre.imag] * 2) + 0.5 + half * np.array([-1, -1, 1, 1])
    expected = Image.fromarray(image).resize((CROP_PIXELS,) * 2, Image.BILINEAR, tuple(box))
    for function in (crop, jax.jit(crop)):
        found = function(image[..., None], centre, spacing * OBJECT_PIXELS)
        np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(("x", "value"), [(-100.0, 0), (-1e30, 0), (500.0, 1)])
def test_beyond_the_picture_its_edge_is_repeated(x, value):
    image = np.zeros((30, 40, 1), np.uint8)
    image[:, -1] = 255
    np.testing.assert_allclose(crop(image, complex(x, 15), 50.0), value, atol=1e-6)
