"""The same numbers give the same factors, whatever holds them."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxdescent.lowrank import factorize


def masked(values, seen):
    return np.ma.masked_array(np.where(seen, values, 9999), ~seen)


def nullable(values, seen, dtype="Float64"):
    return pd.DataFrame(np.where(seen, values, np.nan)).astype(dtype)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda m, seen: {"matrix": m.astype(">f8")},
        lambda m, seen: {"matrix": masked(m, seen).astype(">i2")},
        lambda m, seen: {"matrix": list(masked(m, seen))},
        lambda m, seen: {"matrix": nullable(m, seen)},
        lambda m, seen: {"matrix": nullable(m, seen, "Int64")},
        lambda m, seen: {"matrix": masked(m, seen).data, "mask": nullable(1, seen, "boolean")},
        lambda m, seen: {"matrix": masked(m, seen).data, "weights": masked(2, seen)},
        lambda m, seen: {
            "matrix": (
                *np.argwhere(m * 0 == 0).astype(">i4").T,
                pd.Series(m[seen], dtype="Float64"),
            )
        },
    ],
)
def test_every_container(draw, arguments):
    matrix = np.round(100 * draw(0)[0])
    expected = factorize(matrix, 2)
    fit = factorize(rank=2, **arguments(matrix, ~np.isnan(matrix)))
    assert fit.success and fit.left.dtype == np.float64
    assert_allclose(fit.completed, expected.completed, atol=1e-4)


def test_new_columns_and_indices_in_any_container(draw):
    matrix = draw(0)[0]
    fit, column = factorize(matrix, 2), matrix[:, 0]
    seen = ~np.isnan(column)
    for given, mask in (
        (masked(column, seen), None),
        (nullable(column, seen)[0], None),
        (np.nan_to_num(column).astype(">f8"), masked(1, seen)),
    ):
        assert_allclose(fit.coefficients(given, mask=mask), fit.right[0], atol=1e-9)
    places = np.array([1, 2], ">i4")
    assert_allclose(
        fit.predict(places, pd.Series([3, 4])), np.asarray(fit.completed)[[1, 2], [3, 4]]
    )


def test_a_table_is_read_as_it_is_now(draw):
    table = pd.DataFrame(draw(0)[0])
    first = factorize(table, 2)
    table *= 3
    assert_allclose(factorize(table, 2).completed, 3 * first.completed, atol=1e-6)
    with pytest.raises(ValueError, match="mask has the matrix's index in another order"):
        factorize(table, 2, mask=table.notna()[::-1])


def test_what_float32_factors_cannot_hold_is_refused(draw):
    matrix = draw(0)[0]
    seen = ~np.isnan(matrix)
    with jax.enable_x64(False):
        for ruined in (1.7e9 + matrix, 1e60 * matrix, masked(matrix, seen).astype(int) + 10**10):
            with pytest.raises(ValueError, match="matrix .* Turn x64 on"):
                factorize(ruined, 2)
        with pytest.raises(ValueError, match="weights holds 1e-60, outside the range of float32"):
            jax.jit(lambda: factorize(matrix, 2, weights=1e-60 * seen))()
        fit = factorize(np.where(seen, matrix, 1e300), 2, mask=seen)
    assert fit.success and fit.left.dtype == np.float32
    assert_allclose(fit.completed, factorize(matrix, 2).completed, atol=1e-5)
