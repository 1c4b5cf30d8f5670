"""The profiles that Global SDM training renders for itself."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent import landmarks
from jaxdescent.landmarks.design import design_for
from jaxdescent.landmarks.head import Head
from jaxdescent.landmarks.labels import check_labels
from jaxdescent.landmarks.profiles import face_mesh


@pytest.fixture(scope="module")
def solid(data_dir):
    mesh = np.loadtxt(data_dir / "pose" / "face_mm.csv", delimiter=",", skiprows=1)
    return Head(mesh, None, 68).points


def mesh_from(solid, count, widest):
    x, y, z = solid.T[:, None]
    yaws = np.linspace(-widest, widest, count)[:, None]
    shapes = np.dstack(np.broadcast_arrays(x * np.cos(yaws) + z * np.sin(yaws), y))
    shapes = 100 * shapes + np.random.default_rng(0).normal(0, 0.5, shapes.shape)
    return face_mesh(design_for(check_labels([None] * count, shapes, None), "auto", None)[0])


def test_depth_is_found_from_small_turns(solid):
    depths = mesh_from(solid, 120, 0.3)[:68, 2]
    np.testing.assert_allclose(depths - depths.mean(), solid[:, 2], atol=0.08)


@pytest.mark.parametrize(("count", "widest"), [(120, 0), (50, 0.3), (400, 1.5)])
def test_faces_that_are_few_or_still_or_in_profile_are_not_turned(solid, count, widest):
    assert mesh_from(solid, count, widest) is None


def test_frontal_photos_give_a_model_that_finds_faces_and_follows_a_turn(data_dir):
    data = jd.io.read_annotations(data_dir / "faces" / "lfpw_train")
    mesh = np.loadtxt(data_dir / "pose" / "face_mm.csv", delimiter=",", skiprows=1)
    preset = dataclasses.replace(landmarks.PRESETS["fast"], patches=16, starts=6)
    train, test, key = data[:150], data[150:190], jax.random.key(0)
    model = landmarks.train(
        train.images, train.shapes, train.boxes, key=key, preset=preset, tracking="global"
    )
    found = model.predict(test.images, test.boxes)
    assert np.median(landmarks.error(found.points, test.shapes)) < 0.075
    assert np.median(found.confidence) > 0.8
    assert (model.starts, model.mirror[0], model.mirror[36], model.mirror[61]) == (1, 16, 45, 63)

    errors = []
    for image, shape in zip(test[:5].images, test.shapes[:5], strict=True):
        frames, truth = landmarks.turn_face(image, shape, mesh, np.linspace(0, 75, 16))
        points = truth[0]
        for frame in frames:
            points = model.refine(frame, points).points
        errors.append(landmarks.error(points, truth[-1], np.nanmax(np.ptp(truth[0], axis=0))))
    assert np.median(errors) < 0.07
