import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent import landmarks
from jaxdescent.landmarks import fitting
from jaxdescent.sdm.regression import Sums, regress


def test_error_falls_at_each_stage(toy, run):
    names = [report.name for _, report in run]
    assert names == [f"{kind}stage {k} of 3" for kind in ("", "tracking ") for k in (1, 2, 3)]
    assert [model.finished for model, _ in run] == [False] * 5 + [True]
    errors = np.array([report[1:] for _, report in run]).reshape(2, 3, 2)
    assert (np.diff(errors, axis=1) < 0).all()
    model, boxes = run[-1][0], toy.photos(12, 1)[2]
    assert toy.miss(model) < 0.5
    side = (boxes[:, 2] - boxes[:, 0]).mean()
    assert run[2][1].validation_error == pytest.approx(toy.miss(model) / side, rel=0.25)
    assert (model.mirror, model.box_kind, model.tracking) == (toy.MIRROR, "given", "global")


@pytest.mark.parametrize("done", [2, 3, 4, 6])
def test_a_resumed_run_ends_exactly_as_an_unbroken_one(toy, run, done, tmp_path):
    jd.save(tmp_path / "checkpoint", run[done - 1][0])
    names = []
    model = toy.train(
        tracking="global",
        resume=jd.load(tmp_path / "checkpoint"),
        on_stage=lambda _, report: names.append(report.name),
    )
    assert names == [report.name for _, report in run[done:]]
    jax.tree.map(np.testing.assert_array_equal, model, run[-1][0])


def test_tracking_can_be_added_to_a_finished_model(toy, model):
    added = toy.train(tracking="global", resume=toy.train())
    jax.tree.map(np.testing.assert_array_equal, added, model)


def test_features_that_do_not_fit_in_memory_are_made_again(toy, run, monkeypatch):
    monkeypatch.setattr(fitting, "_KEPT_BYTES", 0)
    assert toy.miss(toy.train()) == pytest.approx(toy.miss(run[-1][0]), rel=1e-3)


def test_masked_points_are_not_labelled(toy):
    images, shapes, boxes = toy.photos(32, 0)
    shapes[::2, 3] = 9999
    model = toy.train((images, np.ma.masked_equal(shapes, 9999).astype(">f8"), boxes))
    assert toy.miss(model) < 0.6


def test_a_features_function_is_used_as_it_is_now(toy):
    gain = np.ones(())
    model = toy.train(preset=dataclasses.replace(toy.SETTINGS, features=lambda patch: gain * patch))
    before = toy.miss(model)
    gain[...] = 0
    assert toy.miss(model) > 2 * before


def test_resume_refuses_another_run(toy, run):
    images, shapes, boxes = toy.photos(32, 0)
    for change in (
        {"key": jax.random.key(1)},
        {"preset": dataclasses.replace(toy.SETTINGS, ridge=1.0)},
        {"photos": (255 - images, shapes, boxes)},
        {"photos": (images, shapes, boxes + 1)},
    ):
        with pytest.raises(ValueError, match="^resume was trained with other"):
            toy.train(tracking="global", resume=run[0][0], **change)


def test_a_model_of_the_first_format_is_not_trained_further(toy):
    with pytest.raises(ValueError, match="from an earlier release"):
        toy.train(resume=jd.load(Path(__file__).parents[1] / "io/saved/landmarks_v1.safetensors"))


def test_unlabelled_points_are_masked_and_photos_are_streamed(toy):
    images, shapes, boxes = toy.photos(32, 0)
    shapes[np.arange(32), np.arange(32) % 8] = np.nan
    boxes[::5] = np.nan
    padded = (np.pad(image, (0, index), "edge") for index, image in enumerate(images))
    calls = []
    model = toy.train((padded, list(shapes), boxes), progress=lambda *call: calls.append(call))
    assert toy.miss(model) < 0.6
    assert calls[:32] == [("reading photos", k + 1, 32) for k in range(32)]
    assert ("stage 3 of 3", 64, 64) in calls


def test_training_on_a_detector_that_sometimes_misses(toy):
    def detector(image):
        return [[0, 0, 9, 9], *toy.detect(image)] if image[0, 0] % 4 else None

    model = toy.train((*toy.photos(32, 0)[:2], detector))
    assert model.box_kind == "custom detector"
    images, shapes, _ = toy.photos(1, 1)
    assert (
        landmarks.error(model.predict(images[0], toy.detect(images[0])[0]).points, shapes[0], 1)
        < 0.6
    )


def centred_pixels(patch):
    return 255 * (patch - patch.mean())


@pytest.mark.parametrize(
    "change", [{"features": "hog"}, {"pca": 0.98}, {"features": centred_pixels}]
)
def test_other_features_learn_and_survive_saving(toy, change, tmp_path):
    model = toy.train(preset=dataclasses.replace(toy.SETTINGS, **change))
    assert toy.miss(model) < 1
    jd.save(tmp_path / "model", model)
    functions = {name: value for name, value in change.items() if callable(value)}
    assert toy.miss(jd.load(tmp_path / "model", **functions)) == toy.miss(model)


def test_two_points_are_enough(toy):
    images, shapes, boxes = toy.photos(32, 0)
    model = toy.train((images, shapes[:, 2:4], boxes))
    images, shapes, boxes = toy.photos(12, 1)
    assert landmarks.error(model.predict(images, boxes).points, shapes[:, 2:4], 1).mean() < 1


@pytest.mark.parametrize("ridge", [0.01, 10])
def test_chunks_give_the_weights_of_one_regression(ridge):
    random = np.random.default_rng(0)
    features, targets = random.normal(size=(40, 6)), random.normal(size=(40, 2))
    sums = Sums(6, 2, None, block=16)
    sums.add(features[:20], targets[:20])
    sums.add(features[20:], targets[20:])
    centred = features - features.mean(axis=0)
    gram = centred.T @ centred
    slopes = np.linalg.solve(gram + ridge * np.trace(gram) / 6 * np.eye(6), centred.T @ targets)
    np.testing.assert_allclose(regress(sums.total(), ridge, True)[0], -slopes.T, atol=1e-5)


def test_a_mesh_gives_the_same_model(toy, model):
    script = (
        "import jax, conftest; toy = conftest.Toy(); mesh = jax.make_mesh((3,), ('d',));"
        "print(toy.miss(toy.train(mesh=mesh, tracking='global')))"
    )
    folder = Path(__file__).parent
    paths = os.pathsep.join(map(str, (folder, folder.parents[1])))
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "PYTHONPATH": paths}
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(toy.miss(model), rel=0.02)


def unread():
    pytest.fail("a photo was read before the labels were checked")
    yield


def spoiled(array, index, value):
    array = list(array)
    array[index] = value
    return array


MISTAKES = {
    r"shapes\[0\] has 7 points, but others have 8": lambda s, b: {
        "shapes": spoiled(s, 0, s[0, :7])
    },
    r"shapes\[2\] needs two distinct": lambda s, b: {"shapes": spoiled(s, 2, s[2] * np.nan)},
    r"shapes\[1\] is infinite": lambda s, b: {"shapes": spoiled(s, 1, s[1] * np.inf)},
    r"shapes\[0\] must have shape": lambda s, b: {"shapes": s.transpose(0, 2, 1)},
    "point 3 is not labelled": lambda s, b: {
        "shapes": np.where(np.arange(8)[:, None] == 3, np.nan, s)
    },
    "shapes must hold": lambda s, b: {"shapes": []},
    r"boxes must have shape \(4, 4\)": lambda s, b: {"boxes": b[:3]},
    "not a width and height; number 1": lambda s, b: {"boxes": spoiled(b, 1, [50, 50, 40, 40])},
    r"boxes\[3\] is not around": lambda s, b: {"boxes": spoiled(b, 3, [0.1, 0.1, 0.9, 0.9])},
    "mirror must pair up": lambda s, b: {"mirror": [1, 2, 0, 3, 4, 5, 6, 7]},
    "mirror does not fit": lambda s, b: {"mirror": range(8)},
    'mirror must be "auto"': lambda s, b: {"mirror": True},
    "preset.* must be one of": lambda s, b: {"preset": "quick"},
    "tracking must be one of": lambda s, b: {"tracking": True},
    "key must be a JAX random key": lambda s, b: {"key": 0},
    "validation shapes have 7": lambda s, b: {"validation": (unread(), s[:, :7], b)},
    "images has 3 photos, for 4": lambda s, b: {"images": [None] * 3},
    "images has 2 photos, for 4": lambda s, b: {"images": iter(np.ones((2, 96, 96)))},
    "images has more photos": lambda s, b: {"images": iter(np.ones((5, 96, 96)))},
    r"images\[0\] must be an array": lambda s, b: {"images": ["a.jpg"] * 4},
    r"images\[0\] has NaN": lambda s, b: {"images": np.full((4, 96, 96), np.nan)},
    r"shapes\[0\] lies outside": lambda s, b: {"images": np.ones((4, 9, 9))},
    "found none": lambda s, b: {"images": np.ones((4, 96, 96)), "boxes": lambda image: []},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(toy, message):
    _, shapes, boxes = toy.photos(4, 0)
    arguments = {"images": unread(), "shapes": shapes, "boxes": boxes, "key": jax.random.key(0)}
    with pytest.raises((ValueError, TypeError), match=message):
        landmarks.train(**arguments | MISTAKES[message](shapes, boxes))


@pytest.mark.parametrize(
    "change",
    [
        {"patch_sizes": (32, 16)},
        {"patch_sizes": ()},
        {"patches": (8, 8)},
        {"features": "surf"},
        {"pca": 98},
        {"bins": 2},
        {"units": -1},
        {"motion": (1, 2)},
    ],
)
def test_bad_settings_are_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        landmarks.Settings(**change)


def test_features_that_are_not_finite_are_refused(toy):
    with pytest.raises(ValueError, match="features gave NaN"):
        toy.train(preset=dataclasses.replace(toy.SETTINGS, features=lambda patch: jnp.log(-patch)))
