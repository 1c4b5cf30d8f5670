import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxdescent as jd


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_maps_histograms_and_one_member(tmp_path):
    t = np.linspace(0, 1, 8) * np.array([[1], [2], [3]])
    rates = np.linspace(1, 2, 60).reshape(4, 5, 3)
    y = np.exp(-rates[..., None] * t) + 1e-4 * np.cos(40 * t)
    fit = jd.curve_fit(lambda t, rate: jnp.exp(-rate * t), t, y, mask=rates < 1.9)

    maps = fit.plot(path=tmp_path / "maps.png")
    shown = maps.axes[0].images[0].get_array().filled(np.nan)
    assert_allclose(shown, np.where(rates < 1.9, rates, np.nan)[..., 1], rtol=1e-2)
    assert (tmp_path / "maps.png").stat().st_size > 1000
    assert sum(bar.get_height() for bar in fit.plot((0, slice(None), 0)).axes[0].patches) == 5

    top, bottom = fit.plot((1, 2, 2)).axes
    grid, curve = next(line for line in top.lines if line.get_label() == "fit").get_data()
    assert len(grid) > 100 and grid[-1] == 3
    assert_allclose(curve, np.exp(-rates[1, 2, 2] * grid), atol=1e-3)
    assert_allclose(bottom.lines[0].get_ydata(), (y - fit.predict())[1, 2, 2], atol=1e-12)
    assert fit.plot((3, 4, 2)).axes[0].get_title().startswith("Outside the mask")
    with pytest.raises(IndexError, match=r"shape \(4, 5, 3\)"):
        fit.plot((9, 0, 0))
