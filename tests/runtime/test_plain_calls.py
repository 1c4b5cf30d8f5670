"""A plain call answers for the data as it is now, and compiles each program once."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.runtime import compiling

T = np.linspace(0, 1, 20)
START = np.zeros(2)


@dataclasses.dataclass
class Record:
    t: np.ndarray
    y: np.ndarray


@pytest.fixture(params=[False, True], ids=["x32", "x64"])
def any_width(request):
    with jax.enable_x64(request.param):
        yield


def check(solution, expected):
    assert bool(solution.success)
    assert_allclose(solution.x, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "residual"),
    [
        (pd.DataFrame, lambda p, d: p[0] * d["t"] + p[1] - d["y"]),
        (pd.DataFrame, lambda p, d: p[0] * d.t.to_numpy() + p[1] - d.y.values),
        (lambda columns: Record(**columns), lambda p, d: p[0] * d.t + p[1] - d.y),
    ],
    ids=["columns", "methods", "dataclass"],
)
def test_an_object_that_changes(make, residual, any_width):
    data = make({"t": T, "y": 2 * T + 1})
    check(jd.least_squares(residual, START, data), [2, 1])
    data.y = 5 * T - 3
    check(jd.least_squares(residual, START, data), [5, -3])


def test_a_closure_that_changes(any_width):
    y = 2 * T + 1

    def residual(p, _):
        return p[0] * T + p[1] - y

    check(jd.least_squares(residual, START), [2, 1])
    y = 5 * T - 3
    check(jd.least_squares(residual, START), [5, -3])
    holder = jax.make_jaxpr(lambda a: a * y)(1.0)  # which makes JAX keep its narrowed copy of y
    y[:] = 7 * T
    check(jd.least_squares(residual, START), [7, 0])
    assert holder.consts


def test_every_entry_point_sees_a_change():
    gain = np.ones(1)

    def residual(x, y):
        return gain * x - y

    def everything():
        cascade = jd.sdm.fit(residual, np.zeros(20), T, gain * T, stages=1, ridge=0)
        gauss_newton = {"GN": jd.GaussNewton()}
        return [
            1 / jd.minimize(lambda x, y: residual(x, y)[0] ** 2, 0.0, 1.0).x,
            jd.hessian(residual, 0.0, 1.0)[0, 0] ** 0.5,
            jd.gauss_newton_hessian(residual, 0.0, 1.0)[0, 0] ** 0.5,
            1 / jd.covariance(residual, 0.0, 1.0, sigma=1).standard_errors,
            jd.batch(lambda x: residual(x, 0), np.ones(3))[0, 0],
            1 / jd.compare(residual, np.zeros(2), 1.0, methods=gauss_newton).results["GN"].x[0],
            1 / cascade.weights.item(),
        ]

    assert_allclose(everything(), 1)
    gain[:] = 3
    assert_allclose(everything(), 3)


def test_fresh_functions_compile_once(compilations):
    for k in range(50):
        y, weight = k * T + 1, 3.1 + k
        found = jd.least_squares(lambda p, _, y=y, w=weight: w * (p[0] * T + p[1] - y), START)
        check(found, [k, 1])
        if k == 0:
            compilations.clear()
    assert not compilations


def test_a_fresh_optimiser_compiles_once_and_a_changed_schedule_counts(compilations):
    def step(optimizer):
        method = jd.Optax(optimizer)
        return float(jd.least_squares(lambda x, _: x - 1, 0.0, method=method, max_steps=1).x)

    rate = np.array(0.25)

    def schedule(_):
        return jnp.asarray(rate)

    assert step(optax.sgd(0.5)) == 0.5 and step(optax.sgd(schedule)) == 0.25
    compilations.clear()
    assert step(optax.sgd(0.5)) == 0.5 and step(optax.sgd(schedule)) == 0.25
    assert not compilations
    rate[...] = 0.75
    assert step(optax.sgd(schedule)) == 0.75


def test_a_changed_derivative_rule_counts():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda at, along: (at[0], slope * along[0]))
        return jd.gauss_newton_hessian(lambda x, _: function(x), 1.0)[0, 0]

    assert [with_slope(3.0), with_slope(4.0)] == [9, 16]


def test_no_data_is_kept_alive(any_width):
    record, weights = Record(T.copy(), 2 * T + 1), np.ones(20)
    jd.least_squares(lambda p, d, w=weights: w * (p[0] * d.t + p[1] - d.y), START, record)
    references = [weakref.ref(one) for one in (record, record.y, weights)]
    del record, weights
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


def test_the_cache_is_bounded(monkeypatch, compilations):
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 2)
    monkeypatch.setattr(compiling, "_PROGRAMS", type(compiling._PROGRAMS)())
    times = compiling.compiled(lambda x, factor: x * factor)
    assert [float(times(1.0, factor)) for factor in (1, 2, 1, 3, 1, 2)] == [1, 2, 1, 3, 1, 2]
    assert len(compilations) == 4
