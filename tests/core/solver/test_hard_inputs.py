"""Inputs that trip solvers, each with its known answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent import Status

CLASSICAL = [jd.LevenbergMarquardt(), jd.GaussNewton(), jd.Newton()]


def shifted(x, scale):
    return scale * (x - 3)


def rosenbrock(x, _):
    return 10 * (x[1] - x[0] ** 2), 1 - x[0]


@pytest.mark.parametrize("method", CLASSICAL)
@pytest.mark.parametrize(("start", "scale"), [(1.0, np.nan), (np.inf, 1.0), (np.nan, 1.0)])
def test_a_non_finite_model_or_start_fails_at_once(method, start, scale):
    solution = jd.least_squares(shifted, start, scale, method=method)
    assert (solution.status, solution.steps, solution.success) == (Status.NON_FINITE, 0, False)


@pytest.mark.parametrize("bounds", [None, (0, np.inf)])
@pytest.mark.parametrize("start", [0.0, 1e-9, 1e-100, 1.0, 1e12])
@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e-60, 1e60])
def test_neither_the_start_nor_the_scale_of_a_line_matters(start, scale, bounds):
    solution = jd.least_squares(shifted, start, scale, bounds=bounds)
    assert solution.success
    assert_allclose(solution.x, 3, rtol=1e-9)


def rescaled_rosenbrock(x, scales):
    return scales[2] * jnp.array(rosenbrock(x * scales[:2], None))


def test_rescaling_changes_neither_the_path_nor_the_verdict():
    plain = jd.least_squares(rescaled_rosenbrock, np.array([-1.2, 1]), np.ones(3))
    for scales in 2.0 ** np.random.default_rng(0).integers(-80, 80, (10, 3)):
        solution = jd.least_squares(rescaled_rosenbrock, np.array([-1.2, 1]) / scales[:2], scales)
        assert solution.success and solution.steps == plain.steps
        assert_allclose(solution.x * scales[:2], 1, rtol=1e-8)


def test_one_huge_residual_does_not_hide_the_others():
    def residual(x, _):
        return 1e15 * (x[0] - 1), jnp.exp(x[1]) - 2, 1e6

    solution = jd.least_squares(residual, jnp.array([5.0, 3.0]))
    assert solution.success
    assert_allclose(solution.x, [1, np.log(2)], rtol=1e-7)


def test_squares_that_underflow_are_never_a_false_success():
    t = np.linspace(0, 1, 20, dtype=np.float32)

    def fit(scale):
        def residual(p, _):
            return scale * (p[0] * jnp.exp(-p[1] * t) - 2.5 * jnp.exp(-1.3 * t))

        return jd.least_squares(residual, np.ones(2, np.float32))

    scales = np.logspace(-30, -10, 41, dtype=np.float32)
    solutions = jax.vmap(fit)(scales)
    assert solutions.success[scales >= 1e-15].all()
    assert_allclose(solutions.x[solutions.success, 1], 1.3, rtol=1e-4)


def test_a_step_out_of_the_domain():
    def residual(x, _):
        return 100 * jnp.log(x)

    damped = jd.least_squares(residual, 10.0)
    assert damped.success
    assert_allclose(damped.x, 1, rtol=1e-8)
    plain = jd.least_squares(residual, 10.0, method=jd.GaussNewton())
    assert (plain.status, plain.x) == (Status.NON_FINITE, 10)
    assert_allclose(plain.cost, (100 * np.log(10)) ** 2 / 2)


@pytest.mark.parametrize("method", CLASSICAL)
def test_a_singular_jacobian(method):
    solution = jd.least_squares(
        lambda x, _: (x - jnp.array([1.0, 2.0])) ** 2, jnp.array([2.0, 2.0]), method=method
    )
    assert solution.success
    assert_allclose(solution.x, [1, 2], rtol=1e-6)


@pytest.mark.parametrize("start", [np.array([0, 0]), (0, 0)])
def test_integer_starts_give_floats(start):
    solution = jd.least_squares(lambda x, _: (x[0] - 0.5, x[1] - 2.5), start)
    assert_allclose(solution.x, [0.5, 2.5])


def test_complex_residuals():
    solution = jd.least_squares(lambda p, _: jnp.array([p - (1 + 2j), 1j * p - 3j]), 0.0)
    assert solution.success
    assert_allclose([solution.x, solution.cost], [2, 3])


def test_float32_converges_at_the_defaults_and_is_compiled_once(compilations):
    t = np.linspace(0, 1, 20, dtype=np.float32)

    def residual(p, y):
        return p[0] * jnp.exp(-p[1] * t) - y

    y = 2.5 * np.exp(-1.3 * t) + 0.01 * np.cos(37 * t)
    solution = jd.least_squares(residual, np.ones(2, np.float32), y)
    assert solution.success and solution.x.dtype == solution.cost.dtype == np.float32
    assert_allclose(solution.x, [2.50159, 1.30114], atol=1e-5)
    compilations.clear()
    for k in range(10):
        assert jd.least_squares(residual, np.ones(2, np.float32), y * (k + 2)).success
    assert not compilations


def test_a_bound_that_cuts_a_valley():
    solution = jd.least_squares(rosenbrock, jnp.array([-1.2, 1]), bounds=(None, [0.5, np.inf]))
    assert solution.success and solution.gradient_norm < 1e-7
    assert_allclose([*solution.x, solution.cost], [0.5, 0.25, 0.125])


@pytest.mark.parametrize("method", CLASSICAL)
def test_a_start_on_the_bound_that_is_the_answer(method):
    solution = jd.least_squares(
        lambda a, _: (a + 1) * jnp.arange(10), -0.5, bounds=(-0.5, 5), method=method
    )
    assert (solution.success, solution.x, solution.cost) == (True, -0.5, 35.625)


def test_a_line_and_its_variances():
    def residual(p, y):
        return p[0] * jnp.arange(-2, 3) + p[1] - y

    y = jnp.array([-3.9, -2.1, 0, 1.9, 4.1])
    solution = jd.least_squares(residual, jnp.zeros(2), y)
    assert solution.success
    assert_allclose(solution.x, [2, 0], atol=1e-12)
    assert_allclose(np.diag(jd.covariance(residual, solution.x, y).matrix), [1 / 750, 1 / 375])


def test_one_bad_member_spoils_neither_its_batch_nor_the_gradient():
    solve = jax.vmap(lambda a: jd.least_squares(lambda x, a: x**2 - a, 1.0, a))
    squares = jnp.array([4, jnp.nan, 9])
    solutions = solve(squares)
    assert solutions.success.tolist() == [True, False, True]
    assert_allclose(solutions.x[::2], [2, 3])
    assert_allclose(jax.grad(lambda a: solve(a).x[::2].sum())(squares), [1 / 4, 0, 1 / 6])


@pytest.mark.parametrize("method", CLASSICAL)
def test_a_vanishing_jacobian_is_not_a_success(method):
    solution = jd.least_squares(lambda x, _: x**3 - 8, 0.0, method=method)
    assert solution.status == Status.DEGENERATE


def test_a_minimum_at_infinity_is_not_a_success():
    def residual(x, _):
        return jnp.exp(-x[0]) + 1, x[1] - 2

    assert jd.least_squares(residual, jnp.ones(2)).status == Status.DEGENERATE


def test_a_minimum_where_the_jacobian_vanishes_is_a_success():
    solution = jd.least_squares(lambda x, _: (x - 0.3) ** 2 + 1, 2.0)
    assert solution.success
    assert_allclose(solution.x, 0.3, atol=1e-7)


def test_a_wrong_jacobian_is_not_a_success():
    solution = jd.least_squares(shifted, 1.0, 1.0, jacobian=lambda x, scale: -scale)
    assert (solution.status, solution.x) == (Status.STALLED, 1)


def test_a_wall_of_nan_is_not_a_success():
    solution = jd.least_squares(lambda x, _: jnp.where(x < 2, x - 3, jnp.nan), 1.0)
    assert solution.status == Status.STALLED
    assert_allclose(solution.x, 2, rtol=1e-6)


@pytest.mark.parametrize("method", CLASSICAL[:2])
@pytest.mark.parametrize(("dtype", "condition"), [(np.float64, 1e11), (np.float32, 1e4)])
def test_ill_conditioning_is_not_squared(method, dtype, condition):
    rng = np.random.default_rng(0)
    left, right = (
        np.linalg.qr(rng.normal(size=(30, 6)))[0],
        np.linalg.qr(rng.normal(size=(6, 6)))[0],
    )
    matrix = (left * np.geomspace(1, 1 / condition, 6) @ right).astype(dtype)
    data = (matrix, matrix.sum(axis=1))
    solution = jd.least_squares(
        lambda x, d: d[0] @ x - d[1], np.zeros(6, dtype), data, method=method
    )
    assert solution.success
    assert_allclose(solution.x, 1, atol=5 * condition * np.finfo(dtype).eps)
