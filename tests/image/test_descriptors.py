import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdescent.image.descriptors import _histograms, cut_patches, hog, sift
from jaxdescent.image.sampling import bilinear, bilinear_in_passes
from jaxdescent.runtime.fusion import apart

PATCHES = np.random.default_rng(0).random((13, 13, 3))


def slow_histograms(patch, cells, bins, signed):
    """By arctangent, one gradient at a time."""
    counts, total = np.zeros((bins, cells, cells)), 0
    width, gaps = (2 if signed else 1) * np.pi / bins, len(patch) - 1
    for row, column in np.ndindex(gaps, gaps):
        (a, b), (c, d) = patch[row : row + 2, column : column + 2]
        gradient = complex(b - a + d - c, c - a + d - b) / 2
        below, past = divmod(np.angle(gradient), width)
        near = [
            np.maximum(0, 1 - abs((k + 0.5) * cells / gaps - 0.5 - np.arange(cells)))
            for k in (row, column)
        ]
        for index, angle in ((below, width - past), (below + 1, past)):
            counts[int(index) % bins] += (
                abs(gradient) * np.sin(angle) / np.sin(width) * np.outer(*near)
            )
        total += np.outer(*near).sum()
    return counts.reshape(bins, -1) / total


@pytest.mark.parametrize(("cells", "bins", "signed"), [(3, 8, True), (4, 5, True), (2, 9, False)])
def test_histograms_agree_with_arctangents(cells, bins, signed):
    counts = jax.jit(_histograms, static_argnums=(1, 2, 3))(PATCHES, cells, bins, signed)
    np.testing.assert_allclose(
        counts[..., 1], slow_histograms(PATCHES[..., 1], cells, bins, signed), atol=1e-12
    )


@given(st.floats(-np.pi, np.pi), st.floats(0.3, 2), st.floats(25, 35))
def test_patches_of_a_ramp_follow_the_step(angle, length, x):
    rows, columns = np.indices((64, 64), float)
    step = length * np.exp(1j * angle)
    cut = jax.jit(cut_patches, static_argnums=3)
    patch = cut(columns + 100 * rows, np.array([[x, 30.5]]), np.array([step.real, step.imag]), 5)
    down, across = np.indices((5, 5)) - 2
    where = complex(x, 30.5) + step * (across + 1j * down)
    np.testing.assert_allclose(patch[..., 0], where.real + 100 * where.imag, atol=1e-9)


def test_reading_in_passes_is_bilinear_within_the_image_and_beyond():
    random = np.random.default_rng(0)
    image, places = random.random((7, 11)), random.uniform(-3, 14, (2, 200))
    found = jax.jit(bilinear_in_passes)(image, places)
    np.testing.assert_allclose(found, bilinear(jnp.asarray(image), *places), atol=1e-12)


@pytest.mark.parametrize("x", [-5.0, -500.0])
def test_a_patch_off_the_left_edge_is_black(x):
    image = jnp.zeros((20, 20)).at[:, -1].set(1)
    assert (cut_patches(image, jnp.array([[x, 10.0]]), jnp.array([1.0, 0.0]), 13) == 0).all()


@pytest.mark.parametrize("describe", [sift, hog])
def test_light_hardly_matters_and_flat_patches_are_harmless(describe):
    describe = jax.jit(describe, static_argnums=(1, 2))
    patches = PATCHES.astype(np.float32)
    plain = describe(patches, 3, 8)
    assert plain.dtype == np.float32
    np.testing.assert_allclose(describe(0.5 * patches + 0.2, 3, 8), plain, atol=5e-3)
    flat = np.ones_like(patches)
    np.testing.assert_allclose(describe(flat, 3, 8), 0, atol=1e-6)
    assert np.isfinite(jax.grad(lambda p: describe(p, 3, 8).sum())(flat)).all()


def test_only_hog_is_blind_to_a_negative():
    patches = jnp.asarray(PATCHES)
    np.testing.assert_allclose(hog(1 - patches, 3, 8), hog(patches, 3, 8), atol=1e-12)
    np.testing.assert_allclose(
        sift(1 - patches, 3, 8), np.roll(sift(patches, 3, 8), 4, axis=0), atol=1e-9
    )


def test_apart_changes_no_value_or_derivative():
    x = jnp.arange(3.0)
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: apart(jnp.sin, x))))(x)
    np.testing.assert_allclose(slopes, np.cos(x))
