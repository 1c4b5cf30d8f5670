"""Compiling is what these tests cost, so most of them share one model and one shape."""

import types

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd


def decay(t, height, rate, offset, *, xp=jnp):
    return height * xp.exp(-rate * t) + offset


@pytest.fixture(scope="session")
def scan():
    """Noisy decays on a 4 × 5 image."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, 4, 16)
    truth = np.stack([rng.uniform(2, 4, (4, 5)), rng.uniform(0.7, 2, (4, 5)), np.ones((4, 5))])
    y = decay(t, *truth[..., None], xp=np) + rng.normal(0, 0.05, (4, 5, 16))

    def in_numpy(t, height, rate, offset):
        return decay(t, height, rate, offset, xp=np)

    return types.SimpleNamespace(model=decay, in_numpy=in_numpy, t=t, y=y, truth=truth)


@pytest.fixture(scope="session")
def fitted(scan):
    return jd.curve_fit(scan.model, scan.t, scan.y)
