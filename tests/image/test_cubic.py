import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.image.cubic import cubic

Y, X = np.mgrid[:9, :12].astype(float)


def quadratic(x, y):
    return 0.3 * x * x - 0.2 * x * y + 0.1 * y * y + x


def test_a_quadratic_is_reproduced_with_its_second_derivatives():
    image = jnp.asarray(quadratic(X, Y))
    x, y = np.random.default_rng(0).uniform(1, 7, (2, 50))
    np.testing.assert_allclose(jax.jit(cubic)(image, x, y), quadratic(x, y))
    hessian = jax.jit(jax.hessian(lambda point: cubic(image, *point)))
    for point in ([3.3, 4.6], [3.0, 4.0]):
        np.testing.assert_allclose(hessian(np.array(point)), [[0.6, -0.2], [-0.2, 0.2]])


def test_pixels_are_kept_and_the_edge_is_repeated():
    image = np.random.default_rng(1).random((9, 12, 3), np.float32)
    x, y = np.float32([0, 11, 4, -500, 500]), np.float32([0, 8, 2, 3, 1e9])
    found = jax.jit(cubic)(image, x, y)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, image[[0, 8, 2, 3, 8], [0, 11, 4, 0, 11]])
