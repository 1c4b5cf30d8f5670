import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.lowrank.hessians import KINDS
from jaxdescent.lowrank.inputs import in_floats, read_matrix
from jaxdescent.lowrank.normalized import normalize


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


def random_case(seed, m, n, rank):
    """A band with holes, so that tiles differ; some columns are short, and one is empty."""
    random = np.random.default_rng(seed)
    middle, half = random.uniform(0, m, (1, n)), random.uniform(0, 0.6 * m, (1, n))
    mask = (np.abs(np.arange(m)[:, None] - middle) < half) & (random.random((m, n)) < 0.85)
    mask[:, 0] = False
    matrix = np.where(mask, random.normal(size=(m, n)), np.nan)
    return random.normal(size=(m, rank)), matrix, random.uniform(0.5, 2, (m, n))


@jax.jit
def by_autodiff(left, matrix, weights):
    def errors(left):
        return jd.lowrank.residual(left, matrix, weights=weights).ravel()

    def cost(left):
        return jnp.sum(errors(left) ** 2) / 2

    jacobian = jax.jacfwd(errors)(left)
    gauss_newton = jnp.tensordot(jacobian, jacobian, (0, 0))
    return cost(left), jax.grad(cost)(left), gauss_newton, jax.hessian(cost)(left)


def test_residual_is_what_least_squares_leaves_of_each_column():
    left, matrix, weights = random_case(0, 9, 20, 3)
    left[:5, 2] = left[:5, 0]  # columns that see only these rows are rank-deficient
    found = np.asarray(jd.lowrank.residual(left, matrix, weights=weights))
    for column, roots, errors in zip(matrix.T, np.sqrt(weights.T), found.T, strict=True):
        seen = ~np.isnan(column)
        a, b = (roots[:, None] * left)[seen], (roots * column)[seen]
        np.testing.assert_allclose(errors[seen], b - a @ np.linalg.lstsq(a, b)[0], atol=1e-11)
        assert not errors[~seen].any()


@pytest.mark.parametrize(("m", "n", "rank"), [(5, 7, 1), (27, 230, 3)])
def test_gradient_and_hessians_equal_autodiff(m, n, rank):
    for seed in range(4):
        left, matrix, weights = random_case(seed, m, n, rank)
        cost, gradient, *hessians = by_autodiff(left, matrix, weights)
        for kind, hessian in zip(("gauss_newton", "exact"), hessians, strict=True):
            found = jd.lowrank.derivatives(left, matrix, hessian=kind, weights=weights)
            for pair in zip(found, (cost, gradient, hessian), strict=True):
                close(*pair)


def test_kaufman_is_gauss_newton_where_the_errors_vanish():
    left, matrix, weights = random_case(0, 5, 7, 1)
    exact_fit = np.where(np.isnan(matrix), np.nan, left * np.arange(1.0, 8)[None])
    found = jd.lowrank.derivatives(left, exact_fit, hessian="kaufman", weights=weights)[2]
    close(found, by_autodiff(left, exact_fit, weights)[2])


@pytest.mark.parametrize(("kind", "ridge"), [*((kind, None) for kind in KINDS), ("exact", 0.3)])
def test_products_from_sparse_input_equal_the_matrix_from_dense_input(kind, ridge, triple):
    left, matrix, _ = random_case(1, 13, 40, 2)
    basis, step = np.linalg.qr(left)[0], np.random.default_rng(2).normal(size=left.size)
    curvature = "exact" if kind == "exact" else "gauss_newton"

    @jax.jit
    def products(basis, dense, sparse):
        dense, sparse = (
            normalize(a, 2, ridge and jnp.array(ridge), kind).problem for a in (dense, sparse)
        )
        matrix_free = sparse.operator(basis, sparse.linearize(basis, curvature, True))
        return dense.linearize(basis, curvature, False).matrix @ step, matrix_free(jnp.array(step))

    forms = (matrix, triple(matrix))
    given = [read_matrix(a, None, None, (13, 40)).observations for a in forms]
    given = [in_floats(a, np.dtype(float)).sharded(None) for a in given]
    close(*products(basis, *given))


def test_the_residual_serves_the_general_solver(draw):
    matrix, truth = draw(0, noise=0.0)
    start = np.random.default_rng(1).normal(size=(12, 2))
    solution = jd.least_squares(jd.lowrank.residual, start, matrix)
    assert solution.success
    assert np.abs(jd.lowrank.residual(solution.x, truth)).max() < 1e-6
