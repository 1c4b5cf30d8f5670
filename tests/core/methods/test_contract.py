"""What every method promises, under every transformation and in both float widths."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from examples.own_method import Nielsen


def residual(x, target):
    return x["a"] ** 2 - target, x["B"] - jnp.eye(2, dtype=x["B"].dtype)


def start(dtype):
    return {"a": dtype(2.2), "B": np.full((2, 2), 0.5, dtype)}


@functools.cache
def cascade(dtype, partition=None, stages=8):
    rng = np.random.default_rng(0)
    roots = rng.uniform(1.7, 2.7, 200).astype(dtype)
    solutions = {"a": roots, "B": np.tile(np.eye(2, dtype=dtype), (200, 1, 1))}
    starts = jd.sdm.sample_starts(jax.random.key(0), solutions, 0.3, 2)
    return jd.sdm.fit(residual, starts, solutions, roots**2, stages=stages, partition=partition)


METHODS = {
    "newton": lambda _: jd.Newton(),
    "gauss_newton": lambda _: jd.GaussNewton(),
    "lm": lambda _: jd.LevenbergMarquardt(),
    "lm_exact": lambda _: jd.LevenbergMarquardt(hessian="exact"),
    "lm_textbook": lambda _: jd.LevenbergMarquardt(damping="textbook"),
    "lm_cg": lambda _: jd.LevenbergMarquardt(linear_solver="cg"),
    "lm_geodesic": lambda _: jd.LevenbergMarquardt(geodesic=True),
    "dogleg": lambda _: jd.Dogleg(),
    "example": lambda _: Nielsen(),
    "optax": lambda _: jd.Optax(optax.sgd(0.04, momentum=0.5)),
    "sdm": cascade,
    "global_sdm": lambda dtype: cascade(dtype, jd.sdm.ParameterSigns([4])).pruned(3, 1),
    "chain": lambda dtype: jd.Chain(cascade(dtype, stages=1), jd.LevenbergMarquardt()),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", METHODS)
def test_jit_vmap_and_grad(name, dtype):
    method = METHODS[name](dtype)
    assert isinstance(method, jd.Method)
    tolerance = 2e-3 if "sdm" in name else {np.float32: 1e-4, np.float64: 1e-7}[dtype]

    def solve(target):
        return jd.least_squares(residual, start(dtype), target, method=method, history=True)

    def roots(targets):
        solutions = jax.vmap(solve)(targets)
        return jnp.where(solutions.success, solutions.x["a"], 0).sum(), solutions

    targets = np.array([4, np.nan, 6.25], dtype)
    with jax.numpy_dtype_promotion("strict"):
        alone = solve(targets[0])
        slopes, batch = jax.jit(jax.grad(roots, has_aux=True))(targets)

    assert alone.success and alone.status == jd.Status.CONVERGED
    expected = {"a": dtype(2), "B": np.eye(2, dtype=dtype)}
    chex.assert_trees_all_equal_shapes_and_dtypes(alone.x, expected)
    chex.assert_trees_all_close(alone.x, expected, atol=tolerance)
    assert alone.cost.dtype == alone.gradient_norm.dtype == slopes.dtype == dtype
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(alone))

    assert_allclose(alone.history.x["a"][0], 2.2, rtol=1e-6)
    assert (alone.history.cost[alone.steps :] == alone.cost).all()
    assert (alone.history.x["B"][-1] == alone.x["B"]).all()

    assert batch.success.tolist() == [True, False, True]
    assert batch.status[1] == jd.Status.NON_FINITE
    first = jax.tree.map(lambda leaf: leaf[0], (batch.x, batch.history.x))
    chex.assert_trees_all_close(first, (alone.x, alone.history.x), atol=1e3 * np.finfo(dtype).eps)
    assert_allclose(slopes, [1 / 4, 0, 1 / 5], atol=tolerance)


@pytest.mark.parametrize("name", ["gauss_newton", "example", "optax", "sdm", "chain"])
def test_max_steps_is_a_limit_and_a_failure(name):
    method = METHODS[name](np.float64)
    solution = jd.least_squares(
        residual, start(np.float64), 7.0, method=method, max_steps=2, history=True
    )
    assert (solution.steps, solution.status) == (2, jd.Status.MAX_STEPS)
    assert solution.history.cost.shape == (3,)
    assert solution.cost == solution.history.cost[2] < solution.history.cost[0]
