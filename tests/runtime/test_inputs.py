"""Whatever the user holds is read rightly, or refused with the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.runtime.inputs import as_array

T = np.linspace(0, 1, 20)
Y, START = 2 * T + 1, np.zeros(2)
RNG = np.random.default_rng(0)
STAMPS = 1.7e9 + np.arange(30.0)


@pytest.fixture(autouse=True)
def x64_off():
    with jax.enable_x64(False):
        yield


def line(p, data):
    return p[0] * data[0] + p[1] - data[1]


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        lambda a: a.astype(">f8"),
        lambda a: a.astype(">f4"),
        lambda a: a.astype(np.longdouble),
        lambda a: a.astype(object),
        np.ma.array,
        pd.Series,
        lambda a: pd.Series(a, dtype="Float64"),
    ],
)
def test_any_container_is_an_array(convert):
    found = jd.least_squares(line, convert(START), (convert(T), convert(Y)))
    assert_allclose(found.x, [2, 1], atol=1e-5)
    assert_allclose(jd.batch(jnp.negative, convert(Y)), -Y, rtol=1e-6)


def test_a_table_as_a_matrix():
    table = pd.DataFrame({"t": T, "one": 1.0}).astype("Float64")
    found = jd.least_squares(lambda p, a: a @ p - Y, START, table)
    assert_allclose(found.x, [2, 1], atol=1e-5)


def test_compare_and_sdm_split_a_series():
    def residual(x, y):
        return x - y

    cascade = jd.sdm.fit(residual, pd.Series(0 * T), pd.Series(T), pd.Series(T), stages=1)
    found = jd.compare(residual, 0 * T, pd.Series(Y), methods={"SDM": cascade})
    assert_allclose(found.results["SDM"].x, Y, rtol=1e-4)


def test_missing_values_become_nan_where_that_means_missing():
    masked, nullable = np.ma.array([1, 9999], mask=[0, 1]), pd.Series([1, None], dtype="Int64")
    for value in (
        masked,
        nullable,
        [masked],
        [nullable],
        pd.DataFrame([nullable], dtype="Float64"),
    ):
        assert_array_equal(as_array("y", value, missing=True).ravel(), [1, np.nan])


@pytest.mark.parametrize(
    ("t", "y", "message"),
    [
        (T, np.ma.array(Y, mask=T == 0), "masked entries"),
        (np.arange(20).astype("datetime64[s]"), Y, "timedelta64"),
        (pd.Series(pd.date_range("2020", periods=20, tz="UTC")), Y, "timedelta64"),
        (STAMPS[:20], Y, "jax_enable_x64"),
        (pd.Series(STAMPS[:20]), Y, "jax_enable_x64"),
        (np.arange(20) * 10**10, Y, "too large for int32"),
        (T, Y * 1e-60, "outside the range of float32"),
        (np.array(["a"] * 20), Y, "must hold numbers"),
    ],
)
def test_what_would_be_misread_is_refused(t, y, message):
    jd.least_squares(line, START, (T, Y))  # JAX checks less once it has compiled
    with pytest.raises((TypeError, ValueError), match=message):
        jd.least_squares(line, START, (t, y))


@pytest.mark.parametrize(
    ("residual", "args"),
    [
        (lambda p, x: p * x**3 - 2 * x**3, np.arange(0, 2000, 100)),
        (lambda p, _: (p - 2) * np.arange(0, 2000, 100) ** 3, None),
        (lambda p, _: p * (jnp.asarray(STAMPS) - 1.7e9) - 1, None),
        (lambda p, d: p * d.t.to_numpy() - 1, pd.DataFrame({"t": STAMPS})),
    ],
)
def test_narrowing_inside_the_residual_is_refused(residual, args):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jd.least_squares(residual, 1.0, args)


def test_times_that_numpy_shifts_first_are_fitted():
    def residual(p, _):
        return p[0] * (STAMPS - STAMPS[0]) + p[1] - (0.5 * np.arange(30) + 4)

    assert_allclose(jd.least_squares(residual, START).x, [0.5, 4], rtol=1e-5)


@pytest.mark.parametrize(
    ("array", "ruined"),
    [
        (np.linspace(1990, 2025, 500), False),
        (np.full(9, 0.1) + np.arange(9) * 1e-17, False),
        (1.7e9 + RNG.uniform(0, 3e7, 100), False),
        (1 + np.exp(-((np.linspace(-9, 9, 64) - RNG.normal(size=(500, 1))) ** 2)), False),
        (np.array([[800.1, 0, 320.3], [0, 800.1, 240.7], [0, 0, 1]]), False),
        (np.array([1.0, np.nan, np.inf, 2.0]), False),
        (2.45e6 + np.sort(RNG.uniform(0, 1000, 900)), True),
        (RNG.normal(size=(50, 3)) + [[500000.3, 5400000.3, 100]], True),
        (STAMPS[None] + 1e6 * np.arange(100)[:, None], True),
        (1_700_000_000 + np.arange(30), True),
    ],
)
def test_narrowing_is_refused_only_where_it_ruins(array, ruined):
    if ruined:
        with pytest.raises(ValueError, match="differ by too little"):
            as_array("x", array)
    else:
        assert as_array("x", array) is array
