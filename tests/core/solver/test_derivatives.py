"""Implicit derivatives, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd

T = np.linspace(0, 2, 12)
Y = 2 * np.exp(-T) + 0.3 * np.cos(9 * T)


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) - y


def central_differences(function, at, step=1e-5):
    shifts = step * np.eye(len(at))
    return np.stack([(function(at + d) - function(at - d)) / (2 * step) for d in shifts], axis=-1)


@pytest.mark.parametrize("loss", [None, jd.Cauchy(0.2)])
def test_both_modes_match_finite_differences_at_a_large_residual(loss):
    @jax.jit
    def fitted(y):
        solution = jd.least_squares(decay, jnp.ones(2), y, loss=loss, tol=0.0)
        return jnp.append(solution.x, solution.cost)

    expected = central_differences(fitted, Y)
    assert_allclose(jax.jacfwd(fitted)(Y), expected, atol=1e-7)
    assert_allclose(jax.jacrev(fitted)(Y), expected, atol=1e-7)


def test_closed_over_values_to_second_order_and_under_vmap():
    def root(square, power):
        return jd.least_squares(lambda x, _: x**power - square, 1.0).x

    squares, powers = jnp.array([4.0, 8.0]), jnp.array([2, 3])
    second = jax.vmap(jax.grad(jax.grad(root)))(squares, powers)
    assert_allclose(second, (1 / powers) * (1 / powers - 1) * squares ** (1 / powers - 2))


def test_the_start_has_no_effect():
    assert jax.grad(lambda x0: jd.least_squares(lambda x, _: x**2 - 4, x0).x)(1.0) == 0


def test_a_failed_member_leaves_the_gradient_of_shared_data_finite():
    def total(scale):
        def root(a):
            return jd.least_squares(lambda x, _: x**2 - scale * a, 1.0)

        return jax.vmap(root)(jnp.array([4, jnp.nan, 9])).x[::2].sum()

    assert_allclose(jax.grad(total)(1.0), (2 + 3) / 2)


def test_a_rank_deficient_solution():
    def fitted(y):
        return jd.least_squares(lambda x, y: x[0] * x[1] - y, jnp.array([1.0, 2.0, 3.0]), y).x

    y = jnp.array([3.0, 5.0])
    x, slopes = fitted(y), jax.jacrev(fitted)(y)
    assert_allclose(x[1] * slopes[0] + x[0] * slopes[1], [0.5, 0.5], rtol=1e-6)
    assert np.abs(slopes).max() < 1 and (slopes[2] == 0).all()


def test_an_active_bound_carries_its_parameter_and_the_others_follow():
    def fitted(inputs):
        target, upper = inputs

        def residual(x, _):
            return 10 * (x[1] - x[0] ** 2), target - x[0]

        return jd.least_squares(residual, jnp.zeros(2), bounds=(None, jnp.array([upper, 9]))).x

    slopes = jax.jit(jax.jacrev(fitted))
    assert_allclose(slopes(jnp.array([1.0, 0.5])), [[0, 1], [0, 1]], atol=1e-8)
    assert_allclose(slopes(jnp.array([1.0, 2.0])), [[1, 0], [2, 0]], atol=1e-7)


def test_on_a_manifold():
    def nearest_unit_vector(target):
        def retract(x, step):
            return (x + step) / jnp.linalg.norm(x + step)

        return jd.least_squares(lambda x, t: x - t, jnp.eye(3)[0], target, retract=retract).x

    target = jnp.array([0.9, 0.6, -0.6])
    expected = jax.jacfwd(lambda t: t / jnp.linalg.norm(t))(target)
    assert_allclose(jax.jacrev(nearest_unit_vector)(target), expected, atol=1e-6)


def test_an_objective():
    slope = jax.grad(lambda a: jd.minimize(lambda x, a: jnp.exp(x) - a * x, 0.0, a).x)(3.0)
    assert_allclose(slope, 1 / 3)


def test_a_problem_too_large_for_a_matrix():
    def total(squares):
        method = jd.LevenbergMarquardt(linear_solver="cg")
        return jd.least_squares(
            lambda x, a: x**2 - a, jnp.ones(3000), squares, method=method
        ).x.sum()

    squares = jnp.linspace(1, 4, 3000)
    assert_allclose(jax.grad(total)(squares), 0.5 / np.sqrt(squares), rtol=1e-6)
