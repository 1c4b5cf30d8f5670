"""Hessians and covariance; the example and theorems are those of Chen (2011)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxdescent as jd

seeds = st.integers(0, 2**31)


@jd.as_residual
def example(p, _):
    x, y = p
    return jnp.log(1 + x**2 + 9 * y**2) + jnp.log(1 + 9 * x**2 + y**2)


def test_example_2_8():
    point = jnp.array([0.3, 0.1])
    value, gradient = jax.value_and_grad(lambda p: example(p, None)[0] ** 2 / 2)(point)
    hessian = jd.hessian(example, point)
    assert_allclose([value, *gradient], [0.7644, 3.4755, 1.6353], atol=5e-5)
    # The paper's last entry, 1.2616, is a slip: by hand, ∂²f/∂y² is 14.0141 there.
    by_hand = 18 / 1.18 - (1.8 / 1.18) ** 2 + 2 / 1.82 - (0.2 / 1.82) ** 2
    printed = jnp.array([[2.5232, -1.1017], [-1.1017, 1.2616]])
    assert_allclose(hessian, printed.at[1, 1].set(by_hand), atol=5e-5)

    def lowest_of_newton_model(matrix):
        options = {"method": jd.Newton(), "max_steps": 1, "hessian": lambda *_: matrix}
        step = jd.least_squares(example, point, **options).x - point
        return value + gradient @ step + step @ matrix @ step / 2

    # His minimum follows from his matrix. His point, that it is negative, holds for the true one.
    assert_allclose(lowest_of_newton_model(printed), -7.9965, atol=5e-4)
    assert_allclose(lowest_of_newton_model(hessian), -1.9965, atol=5e-4)


def terms(x, mixing):
    return jnp.log1p(jnp.sin(mixing @ x) ** 2)


def one_term(seed):
    """A random term's value, gradient and Gauss-Newton Hessian."""
    rng = np.random.default_rng(seed)
    x, mixing = rng.normal(size=3), rng.normal(size=(1, 3))
    value, gradient = jax.value_and_grad(lambda x: terms(x, mixing)[0])(x)
    assume(value > 1e-3 and np.abs(gradient).max() > 1e-2)
    return rng, value, gradient, jd.gauss_newton_hessian(jd.as_residual(terms), x, mixing)


def lowest(value, gradient, matrix):
    return value - gradient @ np.linalg.pinv(matrix, 1e-10) @ gradient / 2


@given(seeds)
def test_theorem_2_1_gauss_newton_is_semidefinite_and_goes_downhill(seed):
    rng = np.random.default_rng(seed)
    x, mixing = rng.normal(size=3), rng.normal(size=(5, 3))
    matrix = jd.gauss_newton_hessian(jd.as_residual(terms), x, mixing)
    slopes = jax.jacfwd(terms)(x, mixing)
    assert_allclose(matrix, slopes.T @ (slopes / (2 * terms(x, mixing)[:, None])), atol=1e-10)
    assert np.linalg.eigvalsh(matrix)[0] >= -1e-12
    assert slopes.sum(0) @ np.linalg.solve(matrix, slopes.sum(0)) > 0


@given(seeds, st.floats(0.1, 0.95), st.floats(1.05, 10))
def test_theorem_2_4_non_negative_exactly_from_gauss_newton_upwards(seed, less, more):
    _, value, gradient, matrix = one_term(seed)
    assert lowest(value, gradient, less * matrix) < 0 < lowest(value, gradient, more * matrix)


@given(seeds)
def test_theorem_1_3_only_gauss_newton_is_zero_on_a_whole_hyperplane(seed):
    rng, value, gradient, matrix = one_term(seed)
    steps = rng.normal(size=(4, 3))
    steps -= np.outer(steps @ gradient + 2 * value, gradient) / (gradient @ gradient)

    def model(matrix):
        return value + steps @ gradient + np.einsum("ki,ij,kj->k", steps, matrix, steps) / 2

    assert_allclose(model(matrix), 0, atol=1e-9)
    # By theorem 2.4, every other non-negative model adds a semidefinite matrix.
    added = rng.normal(size=3)
    assert model(matrix + np.outer(added, added)).max() > 1e-6


def test_a_term_at_zero_has_the_hessian_of_its_root():
    def roots(x, _):
        return jnp.array([x[0] * x[1] - 2, x[0] - 3, 0.0])

    point = jnp.array([1.0, 2.0])
    squared = jd.as_residual(lambda x, _: roots(x, None) ** 2 / 2)
    assert_allclose(jd.gauss_newton_hessian(squared, point), jd.gauss_newton_hessian(roots, point))


def test_hessians_of_a_pytree_match_autodiff():
    def residual(p, _):
        return p["a"] * jnp.sin(p["b"]), p["a"] ** 3

    def flat(v):
        return jnp.hstack(residual({"a": v[0], "b": v[1:]}, None))

    v = jnp.array([0.5, 1.0, 2.0])
    point, jacobian = {"a": v[0], "b": v[1:]}, jax.jacfwd(flat)(v)
    assert_allclose(jd.hessian(residual, point), jax.hessian(lambda v: flat(v) @ flat(v) / 2)(v))
    assert_allclose(jd.gauss_newton_hessian(residual, point), jacobian.T @ jacobian)


def linear(x, data):
    return data[0] @ x - data[1]


def test_covariance_knows_which_parameters_are_free():
    rng = np.random.default_rng(0)
    matrix, y = rng.normal(size=(10, 3)), rng.normal(size=10)
    matrix[:, 2] = 3 * matrix[:, 1]
    x, *_ = np.linalg.lstsq(matrix, y)
    found = jd.covariance(linear, x, (matrix, y))
    expected = np.sum((matrix @ x - y) ** 2) / 8 * np.linalg.pinv(matrix.T @ matrix, 1e-10)
    assert found.rank == 2
    assert_allclose(found.matrix, expected, atol=1e-12)
    assert_allclose(found.standard_errors, [expected[0, 0] ** 0.5, np.inf, np.inf])


@pytest.mark.parametrize("scale", [1, 1e-20])
def test_covariance_with_known_noise_and_any_units(scale):
    data = (np.diag([2.0, scale]), np.zeros(2))
    assert_allclose(
        jd.covariance(linear, np.zeros(2), data, sigma=3.0).standard_errors, [1.5, 3 / scale]
    )
    assert np.isinf(jd.covariance(linear, np.zeros(2), data).standard_errors).all()


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 2), (6, 512), (6, 513), (7, 20)])
def test_both_ways_of_summing_the_normal_equations_are_right_and_differentiable(n, m):
    matrix = np.random.default_rng(0).normal(size=(m, n))

    def hessian(scale):
        return jd.gauss_newton_hessian(lambda x, scale: scale * matrix @ x - 1, np.ones(n), scale)

    np.testing.assert_allclose(hessian(2.0), 4 * matrix.T @ matrix, atol=1e-10)
    np.testing.assert_allclose(jax.grad(lambda s: hessian(s).trace())(2.0), 4 * np.sum(matrix**2))
