"""Objects that one start, or one mean shape, cannot serve."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent import landmarks
from jaxdescent.landmarks.completion import completed, hidden_points
from jaxdescent.landmarks.geometry import frame_of
from jaxdescent.landmarks.mean_shape import mirror_map, procrustes_mean
from jaxdescent.landmarks.viewpoints import find_views

SAVED = Path(__file__).parents[1] / "io" / "saved" / "landmarks_regions.safetensors"


@pytest.fixture(scope="module")
def two_handed(toy):
    return toy.train(toy.scattered(48, 0))


def misses(model, photos):
    return landmarks.error(model.predict(photos[0], photos[2]).points, photos[1], 1)


def test_both_hands_are_found_at_any_heading(toy, two_handed):
    assert (two_handed.views, two_handed.starts) == (2, 24)
    assert two_handed.mirror == tuple(range(8))
    assert (misses(two_handed, toy.scattered(24, 1)) < 1).sum() >= 23


def test_a_search_is_the_same_under_jit(toy, two_handed):
    images, shapes, boxes = toy.scattered(2, 1)
    predict = jax.jit(lambda image, box: two_handed.predict(image, box))
    for image, shape, box in zip(images, shapes, boxes, strict=True):
        found = predict(image, box)
        assert landmarks.error(found.points, shape, 1) < 1 and found.confidence > 0.5
        np.testing.assert_allclose(found.box, box)


def test_refine_takes_the_view_of_its_start(toy, two_handed):
    images, shapes, _ = toy.scattered(6, 1)
    assert landmarks.error(two_handed.refine(images, shapes + 3).points, shapes, 1).max() < 1


def test_a_saved_model_with_regions_still_predicts(toy):
    model = jd.load(SAVED)
    assert (model.views, model.starts) == (2, 24)
    assert misses(model, toy.scattered(8, 1)).max() < 1.5


def test_a_small_object_is_found_anywhere_in_its_photo(toy):
    def photos(count, seed):
        random = np.random.default_rng(seed)
        shapes = random.uniform(25, 95, (count, 1, 2)) @ [1, 1j] + 40 * toy.POINTS[None]
        images = [toy.draw(shape, random, (120, 120)) for shape in shapes]
        return images, np.dstack([shapes.real, shapes.imag])

    images, shapes = photos(32, 0)
    model = toy.train((iter(images), shapes, landmarks.whole_photo))
    assert model.box_kind == "photo" and model.starts > 4
    for image, shape in zip(*photos(4, 1), strict=True):
        assert landmarks.error(model.predict(image).points[0], shape, 1) < 1


def test_finer_stages_use_the_detail_of_large_photos(toy):
    def photos(count, seed):
        """Each point has a small dot, which shrinking to the usual size all but removes."""
        random, (images, shapes, boxes) = np.random.default_rng(seed), toy.photos(count, seed)
        images = np.kron(images / 255, np.ones((1, 5, 5)))
        shapes = np.rint(5 * shapes + 2 + random.normal(0, 2, shapes.shape)).astype(int)
        for image, shape in zip(images, shapes, strict=True):
            for x, y in shape:
                image[y - 1 : y + 2, x - 1 : x + 2] += 0.3
        return images, shapes, 5 * boxes + 2

    models = []
    preset = dataclasses.replace(toy.SETTINGS, finer_stages=6)
    toy.train(photos(24, 0), preset=preset, on_stage=lambda model, _: models.append(model))
    coarse, fine = (misses(model, photos(4, 1)).mean() for model in (models[2], models[-1]))
    assert fine < 0.5 * coarse and fine < 1
    assert models[-1]._regions[0].stages[-1].describer.zoom == 2


def test_stages_that_learn_nothing_are_dropped_and_reported(toy):
    _, shapes, boxes = toy.photos(32, 0)
    noise, names = np.random.default_rng(0).random((32, 96, 96)), []
    with pytest.warns(UserWarning, match="learned little"):
        model = toy.train((noise, shapes, boxes), on_stage=lambda _, r: names.append(r.name))
    assert model.stages == sum(not name.endswith("(dropped)") for name in names) < 3


def solid(count, widest):
    """Views of one symmetric solid, which hides its far side; and the points with none hidden."""
    random = np.random.default_rng(0)
    half = random.uniform([0.1, -0.5, -0.4], [0.5, 0.5, 0.4], (10, 3))
    x, y, z = np.r_[half, half * [[-1, 1, 1]]].T[:, None]
    yaws = np.linspace(-widest, widest, count)[:, None]
    moves = random.normal(size=(2, count, 1, 2)) @ [1, 1j]
    shapes = moves[0] * (x * np.cos(yaws) + z * np.sin(yaws) + 1j * y) + moves[1]
    return np.where(x * np.sin(yaws) > 0.25, np.nan, shapes), shapes, np.roll(np.arange(20), 10)


def test_hidden_points_are_put_where_the_solid_has_them():
    seen, shapes, _ = solid(200, 1.5)
    seen[::3, 0] = np.nan
    filled = completed(seen)
    assert (np.abs(filled - shapes) / shapes.std(axis=1, keepdims=True))[
        np.isnan(seen)
    ].mean() < 0.05
    aligned = frame_of(procrustes_mean(filled), filled).localise(filled)
    by_view = np.isnan(solid(200, 1.5)[0]).mean(axis=0) > 0.15
    assert hidden_points(seen, aligned)[1:][by_view[1:]].all()
    shapes[::3, 0] = np.nan
    assert not hidden_points(shapes, aligned).any()


def test_views_are_made_only_where_they_are_needed():
    for widest, several in ((0.3, False), (1.5, True)):
        _, shapes, order = solid(200, widest)
        views = find_views(np.r_[shapes, -shapes[:, order].conj()], order)
        assert any(view.twinned for view in views) == several
        assert views[0].members.all() != several


def test_a_mirror_is_found_at_any_heading_unless_it_is_in_doubt(toy):
    headings = np.exp(1j * np.arange(20))[:, None]
    for shape, expected in ((1j * toy.POINTS, toy.MIRROR), (np.array([2, 1j, -2, -1j]), None)):
        mean = (shape - shape.mean()) / (2 * np.abs(shape - shape.mean()).max())
        order = mirror_map("auto", mean, headings * mean[None])
        assert (order if order is None else tuple(order)) == expected
