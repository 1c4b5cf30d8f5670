"""Features that each patch learns."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent import landmarks
from jaxdescent.landmarks.networks import fit_encoder
from jaxdescent.landmarks.settings import completed_settings
from jaxdescent.landmarks.stages import Encoder
from jaxdescent.landmarks.sweeps import encoded


@pytest.mark.parametrize("inputs", [5, 16])
def test_each_patch_has_its_own_layer(inputs):
    random = np.random.default_rng(0)
    weights, biases, described = (
        random.normal(size=shape).astype(np.float32)
        for shape in ((inputs, 3, 4), (3, 4), (inputs, 3))
    )
    expected = np.maximum(np.einsum("ipu,ip->pu", weights, described) + biases, 0).ravel()
    encoder = jax.device_put(Encoder(weights, biases))
    np.testing.assert_allclose(encoder(jax.device_put(described.ravel())), expected, atol=1e-5)
    in_training = encoded(encoder, np.r_[described.ravel(), 7, 8][None, None])
    np.testing.assert_allclose(in_training[0, 0], np.r_[expected, 7, 8], atol=1e-5)


def test_units_learn_what_no_linear_map_can():
    described = np.random.default_rng(0).normal(size=(20_000, 8, 2)).astype(np.float32)
    misses = np.abs(described[:, 0]) - 0.8 + 1j * described[:, 1] * np.sign(described[:, 2])
    misses[::7, 0] = np.nan
    mean, random = np.array([-0.5, 0.5 + 0j]), np.random.default_rng(1)
    encoder = fit_encoder(described, misses, mean, np.arange(2), 16, random)
    units = encoded(encoder, described.reshape(len(described), 1, -1))[:, 0]
    design, wanted = np.c_[units, np.ones(len(units))], misses[:, 1]
    left = wanted - design @ np.linalg.lstsq(design, wanted)[0]
    assert left.std() < 0.5 * wanted.std()


def test_a_saved_model_with_units_still_predicts(toy):
    model = jd.load(Path(__file__).parents[1] / "io" / "saved" / "landmarks_units.safetensors")
    images, shapes, boxes = toy.photos(1, 1)
    assert landmarks.error(model.predict(images, boxes).points, shapes, 1) < 0.3


def test_only_sift_gets_units_unasked():
    changes = {}, {"features": abs}, {"pca": 0.9}, {"features": "hog", "units": 8}, {"units": 0}
    units = [completed_settings(landmarks.Settings(**change)).units for change in changes]
    assert units == [24, 0, 0, 8, 0]
