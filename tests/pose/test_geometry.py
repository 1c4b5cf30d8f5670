"""Rotations, the camera, and the three-point problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxdescent as jd
from jaxdescent.pose import rotations
from jaxdescent.pose.camera import Camera
from jaxdescent.pose.reprojection import reprojection
from jaxdescent.pose.three_points import three_point_poses

LENS = np.array([-20, 5, 0.3, -0.2, 1, 2, -1, 0.5, 0.2, -0.1, 0.3, 0.1, 2, -3]) / 100


def test_the_derivative_of_a_rotation_at_zero_and_at_a_half_turn():
    derivative = jax.jit(jax.jacrev(lambda w: jd.pose.rotation_matrix(w) @ jnp.array([1.0, 0, 0])))
    assert_allclose(derivative(jnp.zeros(3)).T, [[0, 0, 0], [0, 0, -1], [0, 1, 0]])
    for half_turn in np.pi * np.eye(3):
        ahead, behind = (Rotation.from_rotvec(half_turn + h * np.eye(3)) for h in (1e-6, -1e-6))
        expected = (ahead.apply([1, 0, 0]) - behind.apply([1, 0, 0])) / 2e-6
        assert_allclose(derivative(half_turn).T, expected, atol=1e-8)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-14), (np.float32, 2e-6)])
def test_vectors_and_matrices_agree_with_scipy_at_every_angle(dtype, tolerance):
    axes = np.random.default_rng(0).normal(size=(60, 3))
    angles = np.concatenate([[0], np.geomspace(1e-12, 3, 50), np.pi - np.geomspace(1e-5, 0.1, 9)])
    vectors = axes * (angles / np.linalg.norm(axes, axis=1))[:, None]
    matrices = Rotation.from_rotvec(vectors).as_matrix()
    found = jd.pose.rotation_matrix(vectors.astype(dtype))
    assert found.dtype == dtype
    assert_allclose(found, matrices, atol=tolerance)
    assert_allclose(jd.pose.rotation_vector(matrices.astype(dtype)), vectors, atol=tolerance)


def test_turn_between_inverts_turned():
    a, b = Rotation.from_quat(np.random.default_rng(0).normal(size=(2, 50, 4))).as_quat()
    reached = jax.jit(jax.vmap(lambda a, b: rotations.turned(b, rotations.turn_between(a, b))))
    assert_allclose(np.abs(np.sum(reached(a, b) * a, axis=1)), 1)


@pytest.mark.parametrize("count", [4, 5, 8, 12, 14])
def test_the_lens_is_that_of_opencv(count):
    cv2 = pytest.importorskip("cv2")
    points = np.random.default_rng(0).uniform(-1, 1, (20, 3))
    matrix = np.array([[800, 0, 320], [0, 820, 240], [0, 0, 1.0]])
    pose = np.array([[0.3], [-1], [2]]), np.array([[0.1], [0.2], [3]])
    pixels = jd.pose.project(points, *pose, matrix, distortion=LENS[None, :count])
    assert_allclose(pixels, cv2.projectPoints(points, *pose, matrix, LENS[:count])[0][:, 0])


def test_rays_invert_pixels(scenes):
    camera = Camera(jnp.asarray(scenes.camera), jnp.asarray(LENS))
    rays = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 50))
    assert_allclose(jax.jit(lambda: camera.to_rays(*camera.to_pixels(*rays)))(), rays, atol=1e-12)


def test_a_point_behind_the_camera_has_no_pixel(scenes):
    pixels = jd.pose.project([[1, 2, 4], [1, 2, -4]], np.eye(3), [0, 0, 0], scenes.camera)
    assert_allclose(pixels, [[750.75, 955], [np.nan, np.nan]])


def test_the_normal_equations_are_those_of_autodiff(scenes):
    rng = np.random.default_rng(0)
    points, pixels = rng.uniform(-1, 1, (9, 3)), rng.uniform(300, 700, (9, 2))
    pixels[2] = np.nan
    camera = Camera(jnp.asarray(scenes.camera), jnp.asarray(LENS[:5]))
    x = jnp.array([0.5, 0.5, -0.5, 0.5, 0.2, 0.1, 4])

    @jax.jit
    def both():
        problem = reprojection(points, pixels, camera, jd.Cauchy(100.0))

        def projected(step):
            across, down, depth = problem.placed(problem.retract(x, step))
            return jnp.stack(camera.to_pixels(across / depth, down / depth))

        columns = jax.jacfwd(projected)(jnp.zeros(6))
        weights = problem.seen / (1 + problem.squares(problem.placed(x)) / 100**2)
        matrix = jnp.einsum("ani,n,anj->ij", columns, weights, columns)
        return problem.linearize(x, "gauss_newton", False), problem.cost_and_gradient(x), matrix

    model, (cost, gradient), matrix = both()
    assert_allclose(model.cost, cost)
    assert_allclose(model.gradient, gradient)
    assert_allclose(model.matrix, matrix)


def test_a_trimmed_loss_drops_its_share_of_the_seen_points(scenes):
    pixels = np.where(np.arange(20)[:, None] < 8, np.zeros((20, 2)), np.nan)
    camera = Camera(jnp.asarray(scenes.camera), None)
    problem = reprojection(jnp.zeros((20, 3)), jnp.asarray(pixels), camera, jd.Trimmed(0.25))
    weights = problem.weights(jnp.where(problem.seen, jnp.arange(1.0, 21), 0))
    assert weights[:8].tolist() == [1] * 6 + [0] * 2


def test_three_points_give_the_true_pose_near_and_far_in_float32(scenes):
    rng = np.random.default_rng(0)
    corners, turns = rng.uniform(-1, 1, (400, 3, 3)), scenes.rotations(400, rng)
    shifts = np.geomspace(2, 500, 400)[:, None] * rng.uniform([-0.3, -0.3, 1], 1, (400, 3))
    placed = corners @ turns.swapaxes(1, 2) + shifts[:, None]
    rays = placed / np.linalg.norm(placed, axis=2, keepdims=True)
    found, _ = jax.jit(three_point_poses)(
        *(a.transpose(1, 2, 0).astype("f4") for a in (corners, rays))
    )
    traces = np.einsum("ijkt,tij->kt", np.reshape(found, (3, 3, 4, 400)), turns)
    assert np.mean(np.nanmax(traces, axis=0) > 1 + 2 * np.cos(np.radians(1))) > 0.95
