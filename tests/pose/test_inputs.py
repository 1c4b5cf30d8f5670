"""Ordinary data, in plain calls with x64 off."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxdescent as jd

CUBE = np.array(list(itertools.product((-5.1, 5.1), repeat=3)))
TURN, AHEAD = Rotation.from_rotvec([0.4, -0.7, 2]), np.array([2, -1, 40.0])
MAP = np.array([500000.3, 5400000.3, 100])


@pytest.fixture(autouse=True)
def _x64_off():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def camera(scenes):
    """A copy, since JAX remembers the narrowed form of an array after x64 is back on."""
    return scenes.camera.copy()


@pytest.fixture
def pixels(scenes):
    return scenes.photograph(CUBE, TURN.as_matrix(), AHEAD)


def spoiled(array, row):
    array = array.copy()
    array[row] = 9999
    return np.ma.masked_equal(array, 9999)


def nullable(array):
    table = pd.DataFrame(array).astype("Float64")
    table.iloc[2] = pd.NA
    return table


FORMS = {
    "plain": lambda *arrays: arrays,
    "big-endian": lambda *arrays: [array.astype(">f8") for array in arrays],
    "OpenCV": lambda points, pixels, camera: (points[None], pixels[:, None], camera),
    "OpenCV, swapped": lambda points, pixels, camera: (points[:, None], pixels[None], camera),
    "masked": lambda points, pixels, camera: (spoiled(points, 1), spoiled(pixels, 6), camera),
    "tables": lambda *arrays: (nullable(arrays[0]), *map(pd.DataFrame, arrays[1:])),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_arrays_gives_the_pose(camera, pixels, form):
    pose = jd.pose.solve(*FORMS[form](CUBE, pixels, camera))
    assert pose.success and pose.translation.dtype == np.float32
    assert_allclose(pose.translation, AHEAD, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_extreme_units_do_not_matter(camera, pixels, unit):
    pose = jd.pose.solve(unit * CUBE, pixels, camera)
    assert pose.success
    assert_allclose(pose.translation / unit, AHEAD, atol=1e-3)


@pytest.mark.parametrize("millimetres", [False, True])
def test_a_pose_in_map_coordinates_is_right(scenes, camera, pixels, millimetres):
    points, unit = CUBE + MAP, 1000 if millimetres else 1
    points = np.rint(1000 * points).astype(np.int64) if millimetres else points
    pose = jd.pose.solve(points, pixels, camera)
    again = jd.pose.solve(points, pixels, camera, initial=pose)
    for found in (pose, again):
        assert found.success and found.rms < 0.01
        rotation, translation = np.asarray(found.rotation), np.asarray(found.translation)
        assert_allclose(scenes.photograph(points, rotation, translation), pixels, atol=0.01)
        assert_allclose(
            -rotation.T @ translation / unit, MAP - TURN.inv().apply(AHEAD), atol=1e-3, rtol=0
        )
    truth = TURN.as_rotvec(), unit * (AHEAD - TURN.apply(MAP))
    assert_allclose(jd.pose.project(points[:1], *truth, camera), pixels[:1], atol=0.01)


def test_map_coordinates_are_refused_where_the_pose_must_be_float32(camera, pixels):
    points = CUBE + MAP
    for call in [
        lambda: jax.vmap(lambda view: jd.pose.solve(points, view, camera))(pixels[None]),
        lambda: jax.jit(lambda: jd.pose.solve(points, pixels, camera))(),
        lambda: jd.pose.solve(points.astype(np.float32), pixels, camera),
        lambda: jax.jit(lambda t: jd.pose.project(points, np.eye(3), t, camera))(AHEAD),
        lambda: jd.pose.learn(points, key=jax.random.key(0)),
    ]:
        with pytest.raises(ValueError, match="Subtract their centre.*x64"):
            call()


def test_traced_map_coordinates_are_no_success(camera, pixels):
    start = TURN.as_matrix(), AHEAD - TURN.apply(MAP)
    solve = jax.jit(lambda points: jd.pose.solve(points, pixels, camera, initial=start))
    assert solve(CUBE + MAP).status == jd.Status.DEGENERATE


def test_rotations_take_the_same_forms():
    vector, matrix = TURN.as_rotvec(), TURN.as_matrix()
    for form in (vector.astype(">f8"), vector[:, None], pd.Series(vector)):
        assert_allclose(jd.pose.rotation_matrix(form), matrix, atol=1e-6)
    assert_allclose(jd.pose.rotation_vector(matrix.astype(">f4")), vector, atol=1e-6)
    with pytest.raises(ValueError, match="vector has masked entries"):
        jd.pose.rotation_matrix(spoiled(vector, 0))
