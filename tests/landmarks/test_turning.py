"""Turned faces, on a mesh and a photo whose true views are known."""

import jax
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent import landmarks

X, Y = (part.ravel() for part in np.meshgrid(np.linspace(-1, 1, 13), np.linspace(1, -1, 13)))
MESH = 70 * np.c_[X, Y, 0.8 * np.cos(1.3 * X) - 0.1 * Y**2]
VERTICES = [40, 43, 47, 50, 84, 108, 112, 136]
SHAPE = MESH[VERTICES, :2] * [[1, -1]] + 120
ROWS, COLUMNS = np.indices((240, 240))
PHOTO = 0.2 + sum(0.8 * np.exp(-((COLUMNS - x) ** 2 + (ROWS - y) ** 2) / 18) for x, y in SHAPE)


@pytest.mark.parametrize("yaw", [-80, -35, 0, 50])
def test_points_are_those_of_the_turned_mesh_and_carry_their_texture(yaw):
    (render,), (points,) = landmarks.turn_face(PHOTO, SHAPE, MESH, [yaw], vertices=VERTICES)
    x, y, z = MESH[VERTICES].T
    expected = np.c_[x * np.cos(np.radians(yaw)) + z * np.sin(np.radians(yaw)), -y]
    seen = ~np.isnan(points[:, 0])
    # The surface faces away where its slope and the yaw add up to more than a right angle.
    facing = np.abs(np.degrees(np.arctan(1.04 * np.sin(1.3 * x / 70))) + yaw)
    assert seen[facing < 90].all() and not seen[facing > 120].any()
    expected, found = (part[seen] - part[seen].mean(axis=0)[None] for part in (expected, points))
    np.testing.assert_allclose(found, expected * found.std() / expected.std(), atol=0.5)
    column, row = np.rint(points[facing < 65]).astype(int).T
    assert render[row, column].min() > 0.65 and np.median(render) < 0.25


def test_each_photo_is_followed_by_its_turned_copies():
    box = np.r_[SHAPE.min(axis=0), SHAPE.max(axis=0)]
    images, shapes, boxes = landmarks.with_turned_faces(
        iter([PHOTO] * 2), [SHAPE] * 2, [box] * 2, MESH, key=jax.random.key(0), vertices=VERTICES
    )
    assert [image.shape[0] for image in images] == [240, 256, 256] * 2
    np.testing.assert_array_equal(shapes[3], SHAPE)
    np.testing.assert_allclose(boxes, np.c_[np.nanmin(shapes, axis=1), np.nanmax(shapes, axis=1)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vertices": None}, "vertices must give"),
        ({"vertices": [0, 1]}, "8 indices"),
        ({"mesh": MESH[:, :2]}, r"\(x, y, z\)"),
        ({"mesh": -MESH}, "nose towards"),
        ({"yaws": [120]}, "from -90 to 90"),
    ],
)
def test_mistakes_are_named(change, message):
    arguments = {"mesh": MESH, "yaws": [30], "vertices": VERTICES} | change
    with pytest.raises(ValueError, match=message):
        landmarks.turn_face(PHOTO, SHAPE, **arguments)


def test_the_mediapipe_mesh_fits_real_faces(data_dir):
    mesh = np.loadtxt(data_dir / "pose" / "face_mm.csv", delimiter=",", skiprows=1)
    data = jd.io.read_annotations(data_dir / "faces" / "lfpw_train")
    _, (left, right) = landmarks.turn_face(data.images[0], data.shapes[0], mesh, [-90, 90])
    assert np.isnan(left[:6]).all() and np.isfinite(left[11:15]).all()
    assert np.nanargmin(left[:, 0]) == np.nanargmax(right[:, 0]) == 30  # the tip of the nose
