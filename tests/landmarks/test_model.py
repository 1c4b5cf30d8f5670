import gc
import pickle
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image, ImageFilter

import jaxdescent as jd
from jaxdescent.landmarks.programs import program


@pytest.fixture(scope="module")
def photos(toy):
    return toy.photos(3, 1)


def test_every_form_of_a_picture_gives_the_same_points(model, photos):
    grey, box = photos[0][0], photos[2][0]
    expected = model.predict(grey, box).points
    for form in (
        grey[..., None],
        np.dstack([grey] * 3),
        np.dstack([grey] * 3 + [np.full_like(grey, 255)]),
        grey.astype(np.uint16) * 257,
        (grey.astype(np.uint16) * 257).astype(">u2"),
        grey / 255,
        jnp.asarray(grey),
        Image.fromarray(grey),
    ):
        np.testing.assert_allclose(model.predict(form, box).points, expected, atol=2e-3)


@pytest.mark.parametrize("zoom", [1, 3, 12])
def test_points_are_in_the_photos_own_coordinates(model, photos, zoom):
    image, shape, box = (part[0] for part in photos)
    large = np.pad(np.kron(image, np.ones((zoom, zoom), np.uint8)), ((300, 0), (700, 9)), "edge")
    shift = np.array([700, 300]) + (zoom - 1) / 2
    found = model.predict(large, zoom * box + np.tile(shift, 2))
    assert np.abs((found.points - shift[None]) / zoom - shape).mean() < 0.4
    assert found.confidence > 0.9


def test_batches_agree_with_single_calls(model, photos):
    images, _, boxes = photos
    singles = np.array([model.predict(*pair).points for pair in zip(images, boxes, strict=True)])
    ragged = [np.pad(image, (0, 5 * k), "edge") for k, image in enumerate(images)]
    for batch in (images, images[..., None], ragged):
        np.testing.assert_allclose(model.predict(batch, boxes).points, singles, atol=1e-3)
    np.testing.assert_array_equal(model.predict(images[1], boxes).points[1], singles[1])
    assert model.predict(images[0], []).points.shape == (0, 8, 2)


def test_jit_and_vmap_agree_with_plain_calls(model, photos):
    images, _, boxes = photos
    expected = model.predict(images, boxes)
    for found in (
        jax.vmap(model.predict)(images, boxes),
        jax.jit(lambda model, *batch: model.predict(*batch))(model, images, boxes),
        jax.jit(lambda: model.predict(images, boxes))(),
    ):
        np.testing.assert_allclose(found.points, expected.points, atol=2e-3)
        np.testing.assert_allclose(found.confidence, expected.confidence, atol=1e-3)


def test_gradients_agree_with_differences(toy, model, photos):
    image, box = photos[0][0] / 255, photos[2][0]

    def nose(image, box):
        return model.predict(image, box).points[4, 0]

    by_image, by_box = jax.grad(nose, (0, 1))(image, box)
    slide = -np.gradient(image, axis=1)  # moving the picture right takes the nose along
    change = (nose(image + 0.1 * slide, box) - nose(image - 0.1 * slide, box)) / 0.2
    assert change > 0.5
    assert (by_image * slide).sum() == pytest.approx(float(change), abs=0.15)
    assert np.isfinite(by_box).all()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_prediction_lowers_for_accelerators(model, photos, platform):
    export = jax.export.export(
        jax.jit(lambda *pair: model.predict(*pair).points), platforms=[platform]
    )
    assert "callback" not in export(photos[0][0], photos[2][0].astype(np.float32)).mlir_module()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_results_keep_the_width_of_the_box(model, photos, dtype):
    found = model.predict(photos[0][0], photos[2][0].astype(dtype))
    assert {part.dtype for part in found} == {np.dtype(dtype)}


def test_new_photos_and_sizes_compile_nothing(model, photos):
    images, _, boxes = photos
    model.predict(images[0], boxes[0])
    before = program.cache_info().misses
    for k in range(3):
        model.predict(np.pad(images[k], (0, 7 * k)), boxes[k])
    assert program.cache_info().misses == before


def test_a_dropped_model_is_freed(model, photos):
    copy = jax.tree.map(jnp.copy, model)
    copy.predict(photos[0][0], photos[2][0])
    runner = weakref.ref(copy._runner(tracking=False))
    del copy
    gc.collect()
    assert runner() is None


def test_a_model_that_has_run_can_be_pickled(model, photos):
    expected = model.predict(photos[0][0], photos[2][0]).points
    found = pickle.loads(pickle.dumps(model)).predict(photos[0][0], photos[2][0]).points
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_what_is_changed_in_place_is_seen(model, photos):
    model, image, box = jax.tree.map(np.array, model), photos[0][0].copy(), photos[2][0].copy()
    first = model.predict(image, box)
    image[:], box[:] = np.roll(image, 5, axis=1), box + [5, 0, 5, 0]
    np.testing.assert_allclose(
        model.predict(image, box).points - first.points, [[5, 0]] * 8, atol=0.05
    )
    np.testing.assert_array_equal(first.box, photos[2][0])
    model._regions[0].judge.bias[...] = -99
    assert model.predict(image, box).confidence < 0.01


def test_masked_points_and_pixels_are_missing(model, photos):
    image, shape, box = (part[0] for part in photos)
    start = np.ma.masked_equal(np.where(np.arange(8)[:, None] < 3, 9999, shape + 2), 9999)
    corner = np.ma.masked_array(image, np.add(*np.indices(image.shape)) < 30)
    for found in (model.refine(image, start), model.predict(corner, box)):
        assert jd.landmarks.error(found.points, shape, 1) < 0.6
    assert jd.landmarks.error(shape, start, 1) == pytest.approx(8**0.5)
    assert model.refine(image, shape * np.nan).confidence == 0


def test_a_dim_or_blurred_object_keeps_its_confidence(model, photos):
    image, shape, box = (part[0] for part in photos)
    noise = np.random.default_rng(0).normal(0, 0.3, image.shape)
    for poor in (
        np.rint(image / 20 + noise).astype(np.uint8),
        image.astype(np.uint16),  # 8 bits of data in 16
        np.asarray(Image.fromarray(image).filter(ImageFilter.GaussianBlur(1.5))),
    ):
        found = model.predict(poor, box)
        assert found.confidence > 0.8 and jd.landmarks.error(found.points, shape, 1) < 1


def test_error_rises_gently_with_a_poor_box(model, toy):
    images, shapes, boxes = toy.photos(12, 1)
    side = boxes[:, 2:3] - boxes[:, :1]
    for change in ([0.15, 0, 0.15, 0], [0, -0.125, 0, 0.125]):
        points = model.predict(images, boxes + side * change).points
        assert np.median(jd.landmarks.error(points, shapes, 1)) < 2 * toy.miss(model)


def test_no_object_no_confidence(model, photos):
    image, box = photos[0][0], photos[2][0]
    noise = np.random.default_rng(0).integers(0, 256, image.shape, np.uint8)
    for empty in (0 * image, 0 * image + 255, noise, image * np.nan):
        assert model.predict(empty, box).confidence < 0.2
    found = model.predict(image, [box, box * np.nan, box + 1e4, box * 1e6])
    assert found.confidence[0] > 0.9 and (found.confidence[1:] < 0.2).all()
    assert np.isnan(found.points[1]).all()


def test_refine_follows_any_roll(model, photos):
    turned = np.c_[photos[1][0][:, 1], 95 - photos[1][0][:, 0]]
    found = model.refine(np.rot90(photos[0][0]), turned + 3)
    assert jd.landmarks.error(found.points, turned, 1) < 0.6


def test_without_a_box_the_detector_supplies_them(model, toy, photos):
    image, shape = np.pad(photos[0][0], (0, 60), constant_values=128), photos[1][0]
    found = model.predict(image, detector=lambda image: [[100, 100, 150, 150], *toy.detect(image)])
    assert found.confidence[0] > 0.5 > found.confidence[1]
    assert jd.landmarks.error(found.points[0], shape, 1) < 0.6
    np.testing.assert_array_equal(found.box[0], toy.detect(image)[0])
    assert model.predict(np.zeros((60, 60))).points.shape == (0, 8, 2)


def test_mistakes_are_named(model, photos):
    images, shapes, boxes = photos
    for message, call in {
        "not a width and height": lambda: model.predict(images[0], (50, 50, 40, 40)),
        r"box must be \(x0": lambda: model.predict(images[0], (1, 2, 3)),
        "3 pictures for 2 objects": lambda: model.predict(images, boxes[:2]),
        "image is a sequence": lambda: model.predict(list(images), boxes[0]),
        "read_image": lambda: model.predict("face.jpg", boxes[0]),
        "not both": lambda: model.predict(images[0], boxes[0], detector=len),
        "detector's result": lambda: model.predict(images[0], detector=lambda image: [1, 2]),
        "pass a box": lambda: jax.jit(lambda image: model.predict(image))(images[0]),
        r"points must have shape \(8, 2\)": lambda: model.refine(images[0], shapes[0, :7]),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_file_from_the_first_release_still_predicts(photos):
    model = jd.load(Path(__file__).parents[1] / "io" / "saved" / "landmarks_v1.safetensors")
    images, shapes, boxes = photos
    for found in (model.predict(images, boxes), model.refine(images, shapes + 2)):
        assert jd.landmarks.error(found.points, shapes, 1).mean() < 0.5
        assert (found.confidence > 0.9).all()
    first = [model.predict(images[0], boxes[0]).points[::7], found.points[0, ::7]]
    released = [[[29.921, 33.670], [51.132, 71.950]], [[29.690, 33.800], [51.138, 72.046]]]
    np.testing.assert_allclose(first, released, atol=5e-3)
