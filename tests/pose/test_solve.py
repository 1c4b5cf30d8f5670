"""`jd.pose.solve`. Most tests are padded to one shape, so that they share one compilation."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import jaxdescent as jd

VIEWS, POINTS = 440, 256
CUBE = np.array(list(itertools.product((-1.0, 1), repeat=3)))
SQUARE = np.array([[-1.0, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
LENS = np.array([-0.25, 0.08, 0.002, -0.003, 0.01])
AHEAD = np.array([0.5, -0.3, 8])
TURN = Rotation.from_rotvec([0.4, -0.7, 2]).as_matrix()


@jax.jit
@jax.vmap
def _batch(points, pixels, camera, distortion):
    return jd.pose.solve(points, pixels, camera, distortion=distortion)


def solve_all(points, pixels, camera, distortion=(0.0,) * 5):
    count, seen = np.shape(pixels)[:2]
    padded = np.zeros((VIEWS, POINTS, 3)), np.full((VIEWS, POINTS, 2), np.nan)
    padded[0][:count, :seen], padded[1][:count, :seen] = points, pixels
    lens = np.tile(camera, (VIEWS, 1, 1)), np.tile(distortion, (VIEWS, 1))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], _batch(*padded, *lens))


def rms(projected, pixels):
    return np.sqrt(np.nanmean(np.sum((projected - pixels) ** 2, axis=-1), axis=-1))


@pytest.mark.parametrize("shape", ["cube", "square", "four", "flat", "line and one"])
def test_exact_views_give_the_exact_pose_at_any_rotation(scenes, shape):
    rng = np.random.default_rng(0)
    line = np.linspace(-1, 1, 100)[:, None] * [1, 0.5, 0]
    points = {
        "cube": CUBE,
        "square": SQUARE,
        "four": rng.uniform(-1, 1, (VIEWS, 4, 3)),
        "flat": rng.uniform(-1, 1, (VIEWS, 6, 3)) * [1, 1, 0] @ TURN,
        "line and one": np.vstack([line[:37], [0.3, 0, 1], line[37:]]),
    }[shape]
    turns = scenes.rotations(VIEWS, rng)
    turns[:4] = [np.eye(3), *Rotation.from_rotvec(np.pi * np.eye(3)).as_matrix()]
    shifts = rng.uniform([-1, -1, 4], [1, 1, 20], (VIEWS, 3))
    shifts[:2, :2] = 0  # face on and on the axis, where everything is symmetric
    pose = solve_all(points, scenes.photograph(points, turns, shifts, LENS), scenes.camera, LENS)
    assert pose.success.all()
    assert_allclose(pose.rotation, turns, atol=1e-6)
    assert_allclose(pose.translation, shifts, atol=1e-6)


@pytest.mark.parametrize("thickness", [1, 0])
def test_noisy_views_fit_as_well_as_scipy_does_from_the_truth(scenes, thickness):
    rng = np.random.default_rng(1)
    points, turns = rng.uniform(-1, 1, (40, 6, 3)) * [1, 1, thickness], scenes.rotations(40, rng)
    shift = np.array([2, 1, 25.0])  # far enough for a flat object to have two minima
    pixels = scenes.photograph(points, turns, shift) + rng.normal(size=(40, 6, 2))
    pose = solve_all(points, pixels, scenes.camera)
    assert pose.success.all()
    assert_allclose(
        pose.rms, rms(scenes.photograph(points, pose.rotation, pose.translation), pixels)
    )

    def errors(x, k):
        turn = Rotation.from_rotvec(x[:3]).as_matrix() @ turns[k]
        return (scenes.photograph(points[k], turn, x[3:]) - pixels[k]).ravel()

    costs = [least_squares(errors, [0, 0, 0, *shift], args=(k,)).cost for k in range(40)]
    assert (pose.rms <= np.sqrt(np.array(costs) / 3) + 1e-9).all()


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 0), (1, 5e6)])
def test_units_and_a_distant_origin_do_not_matter(scenes, unit, origin):
    pose = solve_all(unit * CUBE + origin, [scenes.photograph(CUBE, TURN, AHEAD)], scenes.camera)
    assert pose.success[0]
    assert_allclose(pose.rotation[0], TURN, atol=1e-8)
    assert_allclose(pose.translation[0], unit * AHEAD - TURN @ np.full(3, origin), rtol=1e-7)


def test_bad_views_fail_alone_and_say_why(scenes):
    rng = np.random.default_rng(0)
    line = np.linspace(-1, 1, 8)[:, None] * [1, 0.5, 0.3]
    seen = scenes.photograph(CUBE, TURN, AHEAD)

    def view(points, noise=0):
        return points, scenes.photograph(points, TURN, AHEAD) + rng.normal(0, noise, (8, 2))

    def only(count, rest=np.nan):
        return CUBE, np.where(np.arange(8)[:, None] < count, seen, rest)

    degenerate = [
        *map(only, range(4)),
        view(line),
        view(line, noise=1),
        view(line + rng.normal(0, 1e-3, (8, 3)), noise=1),
        view(CUBE[[0, 1, 2, 0, 1, 2, 0, 1]]),
        view(0 * CUBE),
        (CUBE, 0 * seen + 300),
    ]
    unseen_point = np.where(np.arange(8)[:, None] == 3, np.nan, CUBE), seen
    from_behind = CUBE, scenes.photograph(CUBE, TURN, -AHEAD) + rng.normal(0, 0.5, (8, 2))
    shuffled = CUBE, rng.permutation(seen)
    views = [*degenerate, only(7, np.inf), only(5), unseen_point, from_behind, shuffled]
    pose = solve_all(*map(np.array, zip(*views, strict=True)), scenes.camera)
    assert pose.status[:10].tolist() == [jd.Status.DEGENERATE] * 10
    assert pose.status[10] == jd.Status.NON_FINITE
    assert pose.success[11:].tolist() == [True, True, False, False]
    assert pose.status[13] == jd.Status.INFEASIBLE
    assert_allclose(pose.translation[11:13], [AHEAD, AHEAD])


def test_zhangs_five_views(scenes, data_dir):
    folder = data_dir / "pose" / "zhang"
    published = (folder / "calibration-result-zhang-withdistortion.txt").read_text().split()
    fx, skew, fy, cx, cy, k1, k2, *poses = map(float, published)
    poses = np.reshape(poses, (5, 4, 3))
    points = np.pad(np.loadtxt(folder / "Model.txt").reshape(-1, 2), ((0, 0), (0, 1)))
    pixels = [np.loadtxt(folder / f"data{k}.txt").reshape(-1, 2) for k in range(1, 6)]
    pose = solve_all(points, pixels, [[fx, skew, cx], [0, fy, cy], [0, 0, 1]], [k1, k2, 0, 0, 0])
    assert pose.success.all()
    assert np.sqrt(np.mean(pose.rms**2)) <= 0.337
    assert_allclose(pose.rotation, poses[:, :3], atol=1e-4)
    assert_allclose(pose.translation, poses[:, 3], atol=1e-3)


@pytest.mark.parametrize("number", [1, 2])
def test_every_frame_of_a_film_in_one_batch(data_dir, number):
    with np.load(data_dir / "pose" / f"tears_of_steel_{number}.npz") as file:
        track = dict(file)
    points, pixels, camera, lens = map(
        track.get, ["points", "pixels", "camera_matrix", "distortion"]
    )
    project = jax.vmap(lambda *pose: jd.pose.project(points, *pose, camera, distortion=lens))
    # The stored matrices are rounded, and only a true rotation is a fair rival.
    stored = Rotation.from_matrix(track["rotations"]).as_matrix(), track["translations"]
    pose = solve_all(points, pixels, camera, lens)
    assert pose.success.all()
    assert (pose.rms <= rms(project(*stored), pixels) + 1e-9).all()


def test_a_robust_loss_ignores_wrong_matches_in_float32(scenes):
    rng = np.random.default_rng(0)
    points, turns = rng.uniform(-1, 1, (100, 40, 3)), scenes.rotations(100, rng)
    pixels = scenes.photograph(points, turns, AHEAD) + rng.normal(0, 0.5, (100, 40, 2))
    pixels[:, :16] = rng.uniform(300, 700, (100, 16, 2))
    points[:, 0] = -2 * AHEAD @ turns  # a wrong match that is behind the camera
    pixels[-1] = rng.uniform(300, 700, (40, 2))

    def solve(points, pixels):
        return jd.pose.solve(points, pixels, scenes.camera, loss=jd.Cauchy(2.0))

    pose = jax.vmap(solve)(points.astype("f4"), pixels.astype("f4"))
    assert pose.rotation.dtype == pose.translation.dtype == pose.rms.dtype == np.float32
    assert pose.success[:-1].all() and not pose.success[-1]
    assert scenes.degrees_between(pose.rotation, turns)[:-1].max() < 0.6


def test_an_initial_pose_is_refined_where_it_is(scenes):
    shift = np.array([0, 0, 30.0])
    tilt, mirrored = Rotation.from_rotvec([[0.6, 0, 0], [-0.6, 0, 0]]).as_matrix()
    pixels = scenes.photograph(SQUARE, tilt, shift)

    def refine(initial):
        return jd.pose.solve(SQUARE, pixels[:, None], scenes.camera, initial=initial)

    near, other = refine(([0.5, 0.1, 0], shift + 1)), refine((mirrored, shift))
    assert near.success and scenes.degrees_between(near.rotation, tilt) < 1e-5
    assert other.rms > 0.1 and scenes.degrees_between(other.rotation, mirrored) < 5
    assert refine(near).steps <= 1
    # A flat object behind the camera, turned half way round, gives exactly the same pixels.
    behind = refine((tilt * [-1, -1, 1], -shift))
    assert behind.status == jd.Status.INFEASIBLE and not behind.success


def test_gradients_match_differences_beside_an_unseen_point_and_a_failure(scenes):
    rng = np.random.default_rng(0)
    pixels = scenes.photograph(CUBE, TURN, AHEAD, LENS) + rng.normal(0, 2, (2, 8, 2))
    pixels[0, 3] = pixels[1] = np.nan
    inputs = CUBE, pixels, scenes.camera, LENS

    def measure(pose):
        return pose.rotation[0, 0, 1] + pose.translation[0].sum() + pose.rms[0]

    def total(points, pixels, camera, lens):
        return measure(
            jax.vmap(lambda p: jd.pose.solve(points, p, camera, distortion=lens))(pixels)
        )

    gradients = jax.jit(jax.grad(total, (0, 1, 2, 3)))(*inputs)
    for k, gradient in enumerate(gradients):
        direction = 1e-5 * rng.normal(size=gradient.shape)
        ahead, behind = (
            measure(solve_all(*inputs[:k], inputs[k] + side * direction, *inputs[k + 1 :]))
            for side in (1, -1)
        )
        assert_allclose(np.sum(gradient * direction), (ahead - behind) / 2, rtol=1e-3)


def test_it_lowers_for_accelerators(scenes):
    def solve(pixels):
        return jd.pose.solve(CUBE, pixels, scenes.camera, distortion=LENS, loss=jd.Huber()).rms

    export = jax.export.export(jax.jit(jax.vmap(solve)), platforms=["cuda", "tpu"])
    text = export(jax.ShapeDtypeStruct((1000, 8, 2), np.float32)).mlir_module()
    assert "callback" not in text and "lapack" not in text and "HIGHEST" in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": CUBE[:, :2]}, "column of zeros"),
        ({"points": [[0, 0, 0], [1, 0]]}, "points must be an array"),
        ({"pixels": np.zeros((7, 2))}, "7 rows for 8 points"),
        ({"pixels": np.zeros((5, 8, 2))}, "jax.vmap"),
        ({"pixels": np.zeros((8, 2), complex)}, "pixels must hold real"),
        ({"camera_matrix": np.eye(4)}, "camera_matrix must be"),
        ({"camera_matrix": [[9, 0, 0], [0, 9, 0], [5, 5, 1]]}, "transposed"),
        ({"distortion": [0.1, 0.2]}, "pad it with zeros"),
        ({"initial": np.eye(4)}, "initial must be"),
        ({"initial": (-np.eye(3), AHEAD)}, "initial rotation must be orthonormal"),
        ({"initial": (np.eye(3), [0, 0])}, "initial translation"),
        ({"loss": "huber"}, "loss must be"),
    ],
)
def test_a_mistake_is_named(change, message):
    arguments = {"points": CUBE, "pixels": np.zeros((8, 2)), "camera_matrix": np.eye(3)}
    with pytest.raises((TypeError, ValueError), match=message):
        jd.pose.solve(**arguments | change)
