import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxdescent.io import read_annotations
from jaxdescent.landmarks import metrics

NAN, INF = np.nan, np.inf


def face():
    """Pupils 40 apart, eye corners 60 apart, 80 from brows to lip, in a box of 100 × 144."""
    points = np.zeros((68, 2))
    points[36:42, 0] = [-30, -20, -20, -10, -20, -20]
    points[42:48, 0] = [10, 20, 20, 30, 20, 20]
    points[[21, 22, 57, 0, 16]] = [[-5, -10], [5, -10], [0, 70], [-50, -44], [50, 100]]
    return points


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("normalize", "length"),
    [("pupils", 40), ("eye_corners", 60), ("face_length", 80), ("box", 120), (2.5, 2.5)]
    + [((36, 39), 20), (([21, 22], 57), 80)],
)
def test_lengths(normalize, length, dtype):
    truth = face().astype(dtype)
    assert_allclose(metrics.error(truth + [[3, 4]], truth, normalize), 5 / length)


def test_mean_rms_and_given_boxes():
    truth, predicted = np.zeros((1, 2, 2)), [[[0, 1], [7, 0]]]
    assert_allclose(metrics.error(predicted, truth, "box", boxes=[[1, 1, 5, 26]]), [0.4])
    assert_allclose(metrics.error(predicted, truth, [10], rms=True), [0.5])


def test_unlabelled_points_and_lost_frames():
    truth = np.stack([face()] * 4)
    predicted = truth + np.array([[[0, 4]]])
    truth[0, 5], predicted[0, 5] = NAN, 1000
    predicted[1] = NAN
    truth[2, 36] = NAN
    truth[3] = NAN
    errors = metrics.error(predicted, truth)
    assert_allclose(errors, [0.1, INF, NAN, NAN])
    assert metrics.failure_rate(errors, 0.2) == 0.5


@given(st.floats(0.1, 10), st.floats(-3, 3), st.sampled_from(["pupils", "face_length"]))
def test_error_ignores_scale_and_rotation(scale, angle, normalize):
    predicted = face() + np.random.default_rng(0).normal(size=(68, 2))
    matrix = scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    moved = metrics.error(predicted @ matrix + 7, face() @ matrix + 7, normalize)
    assert_allclose(moved, metrics.error(predicted, face(), normalize))


def test_curve_area_and_failures():
    errors = [0.02, 0.02, 0.06, 0.08, INF]
    thresholds, shares = metrics.error_curve(errors)
    assert_allclose(thresholds, [0, 0.02, 0.06, 0.08])
    assert_allclose(shares, [0, 0.4, 0.6, 0.8])
    assert_allclose(metrics.area_under_curve(errors), (0.04 * 0.4 + 0.02 * 0.6) / 0.08)
    assert metrics.failure_rate(errors) == 0.2


def test_histogram_as_the_paper_defines_it():
    errors = [0.001, 0.013, 0.059, 0.5, INF]
    assert_allclose(metrics.error_histogram(errors), [0.2] * 2 + [0.4] * 7 + [1])
    assert_allclose(metrics.histogram_score(errors), 0.42)
    assert metrics.histogram_score([INF] * 3, bins=4) == 1 / 4
    assert metrics.histogram_score([0.001] * 3) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.error(face()[:5], face()), "same shape"),
        (lambda: metrics.error(face()[:5], face()[:5]), "not 5; use 'box'"),
        (lambda: metrics.error(face(), face(), "nose"), "one of"),
        (lambda: metrics.error(face(), face(), (0, 68)), "0 to 67"),
        (lambda: metrics.error(face(), face(), boxes=[0, 0, 1, 1]), "only with"),
        (lambda: metrics.area_under_curve([NAN]), "only NaN"),
        (lambda: metrics.failure_rate([0.1], limit=0), "limit"),
        (lambda: metrics.error_histogram([0.1], bins=0), "bins"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_both_schemes_measure_the_same_anatomy(data_dir):
    def proportions(name):
        truth = read_annotations(data_dir / name).shapes
        errors = [metrics.error(truth + 1, truth, n) for n in ("eye_corners", "face_length")]
        return np.median(errors / metrics.error(truth + 1, truth)[None], axis=1)

    assert_allclose(proportions("formats/coco/wflw"), proportions("faces/afw"), rtol=0.15)
