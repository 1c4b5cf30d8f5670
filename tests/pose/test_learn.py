"""`jd.pose.learn`, on the paper's cube."""

import itertools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import jaxdescent as jd
from jaxdescent.study.pose_problem import camera_pose

CUBE = np.array(list(itertools.product((-100, 100), repeat=3)), np.float32)
NEAR, FAR = [-400, -400, 1600], [400, 400, 2400]
KEY, COUNT = jax.random.key(0), 1000
SAVED = Path(__file__).parents[1] / "io" / "saved" / "pose_estimator.safetensors"


def learn(**options):
    return jd.pose.learn(CUBE, key=KEY, translations=(NEAR, FAR), samples=8000, **options)


@pytest.fixture(scope="module")
def estimator():
    return learn()


@pytest.fixture(scope="module")
def views(scenes):
    rng = np.random.default_rng(0)
    turns = Rotation.from_euler("xyz", rng.uniform(-60, 60, (COUNT, 3)), degrees=True).as_matrix()
    shifts = rng.uniform(NEAR, FAR, (COUNT, 3))
    return turns, shifts, scenes.photograph(CUBE, turns, shifts) + rng.normal(0, 2, (COUNT, 8, 2))


@pytest.fixture(scope="module")
def estimate(scenes):
    def run(estimator, pixels, **options):
        return jax.vmap(lambda view: estimator(view, scenes.camera, **options))(pixels.astype("f4"))

    return run


def test_global_sdm_alone_is_within_its_target(estimator, views, scenes, estimate):
    pose = estimate(estimator, views[2], polish=False)
    assert estimator.cascade.regions == 8 and pose.rotation.dtype == np.float32
    assert pose.success.mean() > 0.99
    assert scenes.degrees_between(pose.rotation, views[0]).mean() < 1.3
    assert np.linalg.norm(pose.translation - views[1], axis=1).mean() < 17


def test_the_polish_finds_the_least_squares_pose(estimator, views, scenes, estimate):
    turns, shifts, pixels = views
    pose = estimate(estimator, pixels)
    assert pose.success.all() and scenes.degrees_between(pose.rotation, turns).max() < 5

    def errors(x, k):
        return np.ravel(
            scenes.photograph(CUBE, Rotation.from_rotvec(x[:3]).as_matrix(), x[3:]) - pixels[k]
        )

    for k in range(10):
        start = [*Rotation.from_matrix(turns[k]).as_rotvec(), *shifts[k]]
        best = least_squares(errors, start, args=(k,), x_scale="jac")
        assert_allclose(pose.translation[k], best.x[3:], atol=0.05)
        assert_allclose(pose.rms[k], np.sqrt(best.cost / 4), rtol=1e-4)


def test_unseen_points_and_translations_beyond_the_range(estimator, views, scenes, estimate):
    turns, shifts, _ = views
    shifts = shifts * [3, 3, 1] * np.geomspace(0.25, 5, COUNT)[:, None]
    pixels = scenes.photograph(CUBE, turns, shifts)
    pixels[np.arange(COUNT), np.arange(COUNT) % 8] = np.nan
    pose = estimate(estimator, pixels)
    assert pose.success.mean() > 0.99
    assert_allclose(pose.translation[pose.success], shifts[pose.success], atol=0.5)


@pytest.mark.parametrize("polish", [True, False])
def test_a_wrong_pose_is_not_a_success(estimator, views, scenes, estimate, polish):
    rng = np.random.default_rng(1)
    turns = scenes.rotations(COUNT, rng)  # mostly outside the range
    pixels = scenes.photograph(CUBE, turns, views[1])
    pixels[0, 3:], pixels[1], pixels[2] = np.nan, np.nan, rng.permutation(pixels[2])
    pixels[3] = scenes.photograph(CUBE, turns[3], -views[1][3])
    pose = estimate(estimator, pixels, polish=polish)
    assert pose.status[:2].tolist() == [jd.Status.DEGENERATE] * 2 and not pose.success[:4].any()
    assert scenes.degrees_between(pose.rotation[pose.success], turns[pose.success]).max() < 10


def test_a_full_range_gets_more_regions_and_prunes_them(views, scenes, estimate):
    estimator, rng = learn(degrees=180, polish=False), np.random.default_rng(2)
    turns = scenes.rotations(COUNT, rng)
    pose = estimate(
        estimator, scenes.photograph(CUBE, turns, views[1]) + rng.normal(0, 2, (COUNT, 8, 2))
    )
    assert estimator.cascade.regions > 8 and pose.success.mean() > 0.99
    assert estimator.cascade._pruning is not None
    errors = scenes.degrees_between(pose.rotation, turns)
    assert errors.mean() < 1.6 and errors.max() < 15


def test_saving_changes_nothing_and_an_old_file_opens(estimator, views, scenes, estimate, tmp_path):
    jd.save(tmp_path / "cube", estimator)
    before, after = (estimate(e, views[2]) for e in (estimator, jd.load(tmp_path / "cube")))
    assert_array_equal(after.translation, before.translation)
    old = estimate(jd.load(SAVED), views[2], polish=False)
    assert scenes.degrees_between(old.rotation, views[0]).mean() < 1.3


def test_it_and_its_gradient_lower_for_accelerators(estimator, scenes):
    slope = jax.grad(lambda pixels: estimator(pixels, scenes.camera).translation[2])
    export = jax.export.export(jax.jit(jax.vmap(slope)), platforms=["cuda", "tpu"])
    text = export(jax.ShapeDtypeStruct((COUNT, 8, 2), np.float32)).mlir_module()
    assert "callback" not in text and "lapack" not in text and "HIGHEST" in text


def test_sdm_stalls_on_the_papers_problem_where_global_sdm_converges():
    experiment = camera_pose(count=200)
    assert list(experiment.methods) == ["Newton", "GN", "LM", "SDM", "Global SDM", "Global SDM→LM"]
    cascades = {name: experiment.methods[name] for name in ("SDM", "Global SDM")}
    plain, split = experiment.run(methods=cascades).success_rate
    assert plain < 0.6 and split > 0.98


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": CUBE[[0, 1, 2, 2]]}, "4 different points"),
        ({"points": CUBE.sum(axis=1, keepdims=True) * np.ones(3)}, "one line"),
        ({"points": CUBE * np.nan}, "finite"),
        ({"key": 0}, "key must be"),
        ({"degrees": (30, -30)}, "low ≤ high"),
        ({"degrees": [1, 2, 3, 4]}, "one number or three"),
        ({"translations": (0, 100)}, "three numbers"),
        ({"translations": ([0, 0, 0], [0, 0, 500])}, "behind the camera"),
        ({"poses": (np.eye(3)[None], np.ones((2, 3)))}, "poses must be"),
        ({"poses": (np.eye(3)[None], np.ones((1, 3))), "degrees": 9}, "one or the other"),
        ({"noise": 2.0}, "focal length"),
        ({"regions": 500}, "too few for 500 regions"),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.pose.learn(**{"points": CUBE, "key": KEY, "samples": 8000} | change)
