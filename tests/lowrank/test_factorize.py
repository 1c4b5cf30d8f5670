import jax
import numpy as np
import pytest
import scipy.sparse

import jaxdescent as jd
from jaxdescent.lowrank import factorize


def test_an_outer_product_is_completed():
    fit = factorize([[1, 2, 3], [2, 4, 6], [3, 6, np.nan]], 1)
    assert fit.success
    assert fit.completed[2, 2] == pytest.approx(9, abs=1e-7)


def test_a_whole_matrix_gives_the_truncated_svd(draw):
    matrix, _ = draw(0, noise=0.5, seen=1)
    u, sigma, vt = np.linalg.svd(matrix)
    fit = factorize(matrix, 2)
    np.testing.assert_allclose(fit.completed, u[:, :2] * sigma[None, :2] @ vt[:2], atol=1e-6)
    assert fit.cost == pytest.approx(np.sum(sigma[2:] ** 2) / 2)
    np.testing.assert_allclose(fit.left.T @ fit.left, np.eye(2), atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_weighted_fits_are_stationary_and_near_the_truth(seed, draw, slopes):
    matrix, truth = draw(seed)
    weights = np.random.default_rng(seed).uniform(0.2, 5, matrix.shape)
    fit = factorize(matrix, 2, weights=weights)
    assert fit.success
    assert slopes(matrix, fit, weights) < 1e-5
    assert np.sqrt(np.mean((fit.completed - truth) ** 2)) < 0.06
    squares = np.nansum(weights * (fit.completed - matrix) ** 2)
    assert fit.rms == pytest.approx(np.sqrt(squares / weights[~np.isnan(matrix)].sum()))


def test_a_ridge_shrinks_the_singular_values(draw, slopes):
    matrix, _ = draw(1, noise=0.5, seen=1)
    u, sigma, vt = np.linalg.svd(matrix)
    for ridge in (0.01, 3.0, sigma[:2].mean(), 2 * sigma[0]):
        fit = factorize(matrix, 2, ridge=ridge)
        shrunk = np.maximum(sigma[None, :2] - ridge, 0)
        assert fit.success
        np.testing.assert_allclose(fit.completed, u[:, :2] * shrunk @ vt[:2], atol=1e-5)
    matrix, _ = draw(1)
    fit = factorize(matrix, 2, ridge=0.5, weights=np.full(matrix.shape, 3.0))
    assert slopes(matrix, fit, 3.0, 0.5) < 1e-5
    np.testing.assert_allclose(
        fit.coefficients(matrix, weights=np.full(matrix.shape, 3.0)), fit.right, atol=1e-10
    )


@pytest.mark.parametrize(
    "method",
    [
        jd.Newton(),
        jd.GaussNewton(),
        jd.LevenbergMarquardt(hessian="exact", damping="textbook"),
        jd.LevenbergMarquardt(linear_solver="cg"),
    ],
    ids=["newton", "gauss_newton", "lm_newton", "cg"],
)
def test_every_method_reaches_the_optimum_from_near_it(method, draw):
    matrix, _ = draw(2)
    best = factorize(matrix, 2)
    start = best.left + 0.01 * np.random.default_rng(0).normal(size=(12, 2))
    fit = factorize(matrix, 2, init=start, method=method, jacobian="full")
    assert fit.success
    assert 0 < fit.steps < 10
    np.testing.assert_allclose(fit.completed, best.completed, atol=1e-6)


def test_a_tall_matrix_is_solved_on_its_shorter_side(draw):
    matrix, truth = draw(3)
    wide, tall = factorize(matrix, 2), factorize(matrix.T, 2)
    np.testing.assert_array_equal(tall.right, wide.left)
    for init in (tall, tall.left, np.linalg.svd(truth.T)[0][:, :2]):
        again = factorize(matrix.T, 2, init=init, history=True, max_steps=20)
        np.testing.assert_allclose(again.completed, wide.completed.T, atol=1e-6)
        assert again.history.x.shape == (21, 12, 2)
        assert again.history.cost[-1] == pytest.approx(again.cost)


def test_units_do_not_matter(draw):
    matrix, _ = draw(4)
    fit = factorize(matrix, 2)
    for unit in (1e-120, 1e120):
        scaled = factorize(unit * matrix, 2, weights=np.full(matrix.shape, 1e-9))
        assert scaled.success
        np.testing.assert_allclose(scaled.completed / unit, fit.completed, atol=1e-7)


def test_restarts_stop_once_the_best_cost_is_seen_twice(draw):
    matrix, calls = draw(5)[0], []
    fit = factorize(matrix, 2, restarts=50, progress=lambda *call: calls.append(call))
    assert (fit.starts, fit.agreeing) == (2, 2)
    np.testing.assert_allclose(calls, [(1, fit.cost, fit.cost), (2, fit.cost, fit.cost)])
    assert factorize(matrix, 2, agree=4).starts == 4


def test_the_least_of_starts_that_disagree_is_kept(draw):
    costs = []
    fit = factorize(draw(5)[0], 2, restarts=6, max_steps=0, progress=lambda *c: costs.append(c[1]))
    assert (fit.starts, fit.agreeing, fit.status) == (6, 1, jd.Status.MAX_STEPS)
    assert fit.cost == pytest.approx(min(costs))


def test_sparse_input_gives_the_dense_result(draw, triple):
    matrix, _ = draw(6)
    rows, columns, values = triple(matrix)
    dense = factorize(matrix, 2)
    for given in ((rows, columns, values), scipy.sparse.csr_array((values, (rows, columns)))):
        fit = factorize(given, 2)
        assert fit.success
        assert not fit.undetermined().any()
        np.testing.assert_allclose(
            fit.predict(rows, columns), dense.completed[rows, columns], atol=1e-7
        )


def test_coefficients_complete_new_columns(draw):
    matrix, truth = draw(8, noise=0.0)
    fit = factorize(matrix, 2)
    column = truth[:, :3] @ [1.0, -2.0, 0.5]
    found = fit.coefficients(column, mask=np.arange(12) % 3 == 0)
    np.testing.assert_allclose(fit.left @ found, column, atol=1e-7)
    with pytest.raises(ValueError, match="columns must have 12 rows"):
        fit.coefficients(np.ones(5))


def test_new_masks_compile_nothing(draw, caplog):
    factorize(draw(0)[0], 2)
    with jax.log_compiles():
        factorize(draw(1, seen=0.4)[0], 2, key=jax.random.key(3), restarts=3, max_steps=50)
    assert "Compiling" not in caplog.text


def test_a_plain_call_compiles_its_solver_once_and_no_preparation(draw, compilations):
    assert factorize(draw(0, shape=(5, 9), rank=1)[0], 1).starts > 1
    assert compilations.count("jit(_solve)") == 1
    assert not {"jit(normalize)", "jit(as_start)"} & set(compilations)
