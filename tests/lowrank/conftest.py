import jax
import numpy as np
import pytest


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly():
    """These matrices are small, so the time goes into compiling."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def _draw(seed, shape=(12, 31), rank=2, noise=0.05, seen=0.7):
    """A noisy low-rank matrix with NaNs, and the truth. One shape shares compiled programs."""
    random = np.random.default_rng(seed)
    truth = random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1]))
    noisy = truth + noise * random.normal(size=shape)
    return np.where(random.random(shape) < seen, noisy, np.nan), truth


def _slopes(matrix, fit, weights=1.0, ridge=0.0):
    """The largest entry of the joint cost's gradient, which is zero at an optimum."""
    left, right = np.asarray(fit.left), np.asarray(fit.right)
    errors = np.nan_to_num(weights * (left @ right.T - matrix))
    by_left, by_right = errors @ right + ridge * left, errors.T @ left + ridge * right
    return max(np.abs(by_left).max(), np.abs(by_right).max())


@pytest.fixture
def draw():
    return _draw


@pytest.fixture
def slopes():
    return _slopes


@pytest.fixture
def triple():
    def shuffled(matrix):
        places = np.random.default_rng(0).permutation(np.argwhere(~np.isnan(matrix)))
        return (*places.T, matrix[tuple(places.T)])

    return shuffled
