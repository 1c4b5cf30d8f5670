import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.study.problems import SCALAR_FUNCTIONS, scalar_function


def residual(x, square):
    return x**2 - square


STARTS = np.array([-3.0, -1, 1, 3, np.nan, 5])
METHODS = {"GN": jd.GaussNewton()}


def test_known_solutions_overrule_the_status(tmp_path):
    calls = []
    comparison = jd.compare(
        residual, STARTS, 4.0, methods=METHODS, solutions=2.0, progress=lambda *a: calls.append(a)
    )
    assert comparison.results["GN"].success.tolist() == [True] * 4 + [False, True]
    assert_array_equal(comparison.success, [[0, 0, 1, 1, 0, 1]])
    assert_allclose(comparison.error[0], [4, 4, 0, 0, np.nan, 0], atol=1e-7)
    assert_allclose(comparison.distance, np.abs(STARTS - 2))
    assert_allclose(comparison.convergence()[0, 2, :3], [1, 0.5, 0.05])  # Heron's 1, 2.5, 2.05
    assert comparison.seconds[0] < comparison.compile_seconds[0] and calls == [(1, 1)]
    assert "GN        50.0%" in str(comparison)
    figure = comparison.plot(tmp_path / "figure.png")
    assert (tmp_path / "figure.png").stat().st_size > 5000
    assert figure.axes[1].lines[0].get_ydata().tolist() == [60]


def test_without_solutions_success_is_the_status_and_options_pass_on():
    squares = np.arange(1.0, 7)
    comparison = jd.compare(residual, STARTS, squares, methods=METHODS, bounds=(0.5, 2))
    assert comparison.error is None and comparison.success_rate[0] == 5 / 6
    assert_allclose(comparison.results["GN"].x[[0, 1, 5]], [1, 2**0.5, 2])
    assert "median cost" in str(comparison)
    assert_allclose(comparison.plot().axes[0].lines[0].get_ydata()[0], (0.5**2 - 2) ** 2 / 2)


def test_in_axes_shares_an_array_that_happens_to_be_as_long_as_the_batch():
    arguments = (lambda x, y: x - y, jnp.zeros(3), jnp.array([1.0, 2, 6]))
    assert_allclose(jd.compare(*arguments, methods=METHODS, in_axes=None).results["GN"].x, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solutions": np.ones(2)}, "solutions must be shaped like starts"),
        ({"starts": 1.0}, "starts must hold arrays with one leading axis"),
        ({"methods": [jd.Newton()]}, "methods must map"),
        ({"methods": {"N": jd.Newton}}, r"methods\['N'\]"),
        ({"args": np.ones(4), "in_axes": 0}, "first axis should be 6"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.compare(**{"residual": residual, "starts": STARTS, "args": 4.0} | change)


@pytest.mark.parametrize("name", SCALAR_FUNCTIONS)
def test_the_scalar_findings_of_the_2013_paper(name):
    experiment = scalar_function(name)
    comparison = experiment.run(methods={key: experiment.methods[key] for key in ("Newton", "SDM")})
    newton, sdm = comparison.error.mean(axis=1) / comparison.distance.mean()
    assert sdm < 0.03
    if name == "cube":
        assert (comparison.results["Newton"].x == 0).all()
    elif name == "exp":
        assert newton > 10 and comparison.results["Newton"].success.mean() < 0.1
    else:
        assert newton < sdm
