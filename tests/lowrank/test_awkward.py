import jax
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.lowrank import factorize, structure_from_motion


def test_short_and_empty_rows_and_columns_are_finite_and_named(draw):
    _, truth = draw(0)
    matrix = truth.copy()
    matrix[3], matrix[:, 4], matrix[1:, 7], matrix[9, 1:] = np.nan, np.nan, np.nan, np.nan
    fit = factorize(matrix, 2)
    assert fit.success
    assert np.flatnonzero(fit.undetermined_rows).tolist() == [3, 9]
    assert np.flatnonzero(fit.undetermined_columns).tolist() == [4, 7]
    np.testing.assert_array_equal(fit.undetermined(), np.isnan(matrix))
    assert fit.undetermined([0, 1], [7, 7]).tolist() == [False, True]
    assert np.abs(fit.completed - truth)[~np.isnan(matrix)].max() < 1e-7
    assert not fit.left[3].any()
    assert not fit.right[4].any()
    np.testing.assert_allclose(fit.right[7], np.linalg.pinv(fit.left[:1]) @ truth[:1, 7])


@pytest.mark.parametrize("shared", [0, 1, 2])
def test_blocks_must_share_as_many_rows_as_the_rank(shared, draw):
    _, truth = draw(1)
    mask = np.zeros(truth.shape, bool)
    mask[: 6 + shared, :15] = mask[6:, 15:] = True
    fit = factorize(truth, 2, mask=mask)
    assert fit.success
    np.testing.assert_array_equal(fit.undetermined(), ~mask & (shared < 2))
    assert np.abs(fit.completed - truth)[~fit.undetermined()].max() < 1e-6


def test_fewer_entries_than_unknowns_is_no_success(draw):
    fit = factorize(draw(2, seen=0.1)[0], 2)
    assert fit.status == jd.Status.DEGENERATE
    assert np.isfinite(fit.completed).all()


@pytest.mark.parametrize("level", [0.0, 5.0])
def test_a_matrix_of_lower_rank_is_fitted(level, draw):
    matrix = 0 * draw(3)[0] + level
    fit = factorize(matrix, 2)
    assert fit.success
    assert np.nanmax(np.abs(fit.completed - matrix)) < 1e-7


def test_numbers_behind_the_mask_change_nothing(draw):
    matrix, _ = draw(4)
    mask, fit = ~np.isnan(matrix), factorize(matrix, 2)
    for hidden in (np.nan, np.inf, -1e300):
        filled = np.where(mask, matrix, hidden)
        for other in (
            factorize(filled, 2, mask=mask, weights=np.where(mask, 1, hidden)),
            factorize(filled, 2, weights=1.0 * mask),
            factorize(np.ma.masked_array(filled, ~mask), 2),
        ):
            np.testing.assert_array_equal(other.completed, fit.completed)


ONES, PLACES = np.ones((3, 4)), np.array([0, 1, 2])


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"rank": 0}, ValueError, "rank must be at least 1"),
        ({"rank": 4}, ValueError, "rank must be at most 3"),
        ({"rank": 1.0}, TypeError, "rank must be"),
        ({"matrix": np.ones(3)}, ValueError, "two axes"),
        ({"matrix": 1j * ONES}, TypeError, "real numbers"),
        ({"matrix": np.nan * ONES}, ValueError, "no observed entry"),
        ({"matrix": [[1, 2], [3, np.inf]]}, ValueError, r"finite.*inf at \(1, 1\)"),
        ({"mask": ONES.T}, ValueError, r"mask must have the shape.*\(3, 4\)"),
        ({"mask": ONES / 2}, ValueError, "mask must hold only 0 and 1"),
        ({"weights": -ONES}, ValueError, "weights must be finite and ≥ 0"),
        ({"ridge": -1}, ValueError, "ridge must lie"),
        ({"init": np.ones((4, 1))}, ValueError, r"init must be a left factor.*\(3, 1\)"),
        ({"init": np.full((3, 1), np.nan)}, ValueError, "init must be finite"),
        ({"key": 3}, TypeError, "key must be"),
        ({"method": jd.Newton}, TypeError, "method must be"),
        ({"jacobian": "cheap"}, ValueError, "jacobian must be one of"),
        ({"mesh": 2}, TypeError, "mesh must be"),
        ({"matrix": (PLACES, PLACES)}, ValueError, r"\(rows, columns, values\)"),
        ({"matrix": (1.0 * PLACES, PLACES, PLACES)}, TypeError, "must be integers"),
        ({"matrix": (PLACES - 1, PLACES, PLACES)}, ValueError, r"\(-1, 0\), outside"),
        ({"matrix": (PLACES,) * 3, "shape": (3, 2)}, ValueError, r"\(2, 2\), outside"),
        ({"matrix": (PLACES // 2,) * 3}, ValueError, r"\(0, 0\) more than once"),
    ],
)
def test_mistakes_are_named(change, error, text):
    with pytest.raises(error, match=text):
        factorize(**{"matrix": ONES, "rank": 1} | change)


def test_scenes_are_as_chen_describes_them():
    scene = structure_from_motion(jax.random.key(0))
    assert scene.matrix.shape == (60, 300)
    assert np.linalg.matrix_rank(scene.truth) == 4
    assert (scene.truth.min(), scene.truth.max()) == pytest.approx((0, 256))
    assert np.isnan(scene.matrix).mean() == pytest.approx(0.7)
    assert np.nanstd(scene.matrix - scene.truth) == pytest.approx(2, rel=0.05)
    runs = np.diff(np.pad(np.asarray(scene.mask, int), ((1, 0), (0, 0))), axis=0) == 1
    assert (runs.sum(axis=0) == 1).all()
    np.testing.assert_allclose(scene.basis @ scene.basis.T @ scene.truth, scene.truth, atol=1e-9)


def test_a_raised_camera_and_closed_tracks_keep_the_rank_and_the_share_seen():
    scene = structure_from_motion(jax.random.key(0), elevation=30, closed=True)
    assert np.linalg.matrix_rank(scene.truth) == 4
    assert np.linalg.matrix_rank(scene.truth[1::2]) == 3  # from a level camera it is 1
    assert set(scene.mask.sum(axis=0).tolist()) == {18}
    assert set(scene.mask.sum(axis=1).tolist()) == {90}
