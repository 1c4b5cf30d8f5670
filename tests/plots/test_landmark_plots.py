import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdescent.plots.landmarks import plot_error_curve, plot_error_histogram, plot_landmarks

ERRORS = {"good": [0.02, 0.04], "lost": [0.02, np.inf]}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_error_curve():
    ax = plot_error_curve(ERRORS)
    assert legend(ax) == ["good: area 0.625, 0.0% failed", "lost: area 0.375, 50.0% failed"]
    assert_allclose(ax.lines[0].get_xydata(), [[0, 0], [2, 50], [4, 100], [8, 100]])
    assert plot_error_curve([0.01], ax=ax) is ax


def test_error_histogram():
    ax = plot_error_histogram(ERRORS, bins=4)
    assert [bar.get_height() for bar in ax.patches] == [0, 50, 100, 100, 0, 50, 50, 100]
    assert legend(ax) == ["good: score 0.625", "lost: score 0.500"]


def test_landmarks():
    points = np.array([[3.0, 4], [500, 6]])
    ax = plot_landmarks(np.zeros((10, 20)), points, truth=points + 1, boxes=[1, 1, 8, 8])
    assert_allclose(ax.lines[-1].get_xydata(), points)
    assert ax.get_xlim() == (-0.5, 19.5)
    with pytest.raises(ValueError, match="truth"):
        plot_landmarks(np.zeros((10, 20)), points, truth=points[:1])
