import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.ndimage import map_coordinates

from jaxdescent.image.sampling import bilinear, inside


@pytest.mark.parametrize("shape", [(7, 9), (1, 5), (5, 1), (1, 1)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_agrees_with_map_coordinates(shape, dtype):
    random = np.random.default_rng(0)
    image = jnp.asarray(random.random(shape), dtype)
    x, y = jnp.asarray(random.uniform(-3, 12, (2, 4, 50)), dtype)
    sampled = bilinear(image, x, y)
    assert sampled.dtype == dtype
    np.testing.assert_allclose(sampled, map_coordinates(image, [y, x], 1, "nearest"), atol=1e-6)


def test_channels_are_sampled_alike():
    image = jnp.asarray(np.random.default_rng(0).random((6, 5, 3)))
    x, y = jnp.array([0.3, 3.9]), jnp.array([4.5, 1.0])
    np.testing.assert_allclose(bilinear(image, x, y)[:, 1], bilinear(image[..., 1], x, y))


@pytest.mark.parametrize("x", [-5.0, -500.0, -np.inf])
def test_no_wrap_around(x):
    image = jnp.zeros((8, 8)).at[:, -1].set(1)
    assert bilinear(image, jnp.array(x), jnp.array(3.0)) == 0
    assert not inside(image.shape, jnp.array(x), jnp.array(3.0))


def test_nan_position_gives_nan():
    assert jnp.isnan(bilinear(jnp.ones((4, 4)), jnp.array(np.nan), jnp.array(1.0)))


@pytest.mark.parametrize("x", [0.0, 2.0, 2.5, 4.0])
def test_slope_of_a_ramp_up_to_the_border(x):
    ramp = jnp.tile(3.0 * jnp.arange(5), (4, 1))
    assert jax.grad(lambda x: bilinear(ramp, x, jnp.array(1.0)))(x) == 3
