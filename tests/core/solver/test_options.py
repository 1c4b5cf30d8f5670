"""Bounds, losses, user derivatives, retractions and objectives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent import Status


def linear(x, data):
    return data[0] @ x - data[1]


def rosenbrock(x, _):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@pytest.mark.parametrize(
    "method", [jd.LevenbergMarquardt(), jd.GaussNewton(), jd.LevenbergMarquardt(linear_solver="cg")]
)
def test_bounded_linear_problems_match_scipy(method):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(60, 12, 6)) + 2 * rng.normal(size=(60, 12, 1))
    targets = 3 * rng.normal(size=(60, 12))
    lower, upper = np.array([0, 0, -0.3, -np.inf, 0.2, -1]), np.array([np.inf, 1, 0.3, 0, 0.5, 1])

    def solve(*data):
        return jd.least_squares(linear, np.zeros(6), data, bounds=(lower, upper), method=method)

    solutions = jax.vmap(solve)(matrices, targets)
    expected = [
        scipy.optimize.lsq_linear(matrix, target, (lower, upper), method="bvls").x
        for matrix, target in zip(matrices, targets, strict=True)
    ]
    assert solutions.success.all()
    assert_allclose(solutions.x, expected, atol=1e-6)


def test_bounds_on_a_pytree_may_be_partial_and_may_fix_a_parameter():
    bounds = {"a": 0.5, "b": None}, {"a": 0.5, "b": np.array([1, 9])}
    found = jd.least_squares(
        lambda p, _: (p["a"], p["b"] - 2), {"a": 3, "b": np.zeros(2)}, bounds=bounds
    )
    assert found.success
    assert_allclose([found.x["a"], *found.x["b"]], [0.5, 1, 2])


def test_gauss_newton_takes_the_shortest_step():
    data = np.array([[1.0, 2, 0], [2, 4, 0], [1, 0, 30]]), np.array([5.0, 9, 1])
    found = jd.least_squares(linear, np.zeros(3), data, method=jd.GaussNewton())
    assert found.success and found.steps == 1
    assert_allclose(found.x, np.linalg.pinv(data[0]) @ data[1])


def test_the_textbook_rule_follows_figure_1_2():
    def total(x):
        return np.sum(np.square(rosenbrock(x, None)))

    x, damping, path = np.array([-1.2, 1]), 1e-3, []
    for _ in range(20):
        jacobian = jax.jacfwd(rosenbrock)(x, None)
        matrix = 2 * jacobian.T @ jacobian + damping * np.eye(2)
        trial = x - np.linalg.solve(matrix, 2 * jacobian.T @ rosenbrock(x, None))
        x, damping = (trial, damping / 10) if total(trial) < total(x) else (x, damping * 10)
        path.append(x)
    method = jd.LevenbergMarquardt(damping="textbook")
    found = jd.least_squares(rosenbrock, np.array([-1.2, 1]), method=method, history=True)
    assert found.success
    assert_allclose(found.history.x[1:21], path, rtol=1e-8)


def outlier_line():
    rng = np.random.default_rng(0)
    matrix = np.stack([np.linspace(-1, 1, 40), np.ones(40)], axis=1)
    y = matrix @ [2, 1] + 0.05 * rng.normal(size=40)
    y[::5] += rng.uniform(2, 5, 8)
    return matrix, y


@pytest.mark.parametrize(
    ("loss", "name"), [(jd.Huber, "huber"), (jd.SoftL1, "soft_l1"), (jd.Cauchy, "cauchy")]
)
def test_losses_match_scipy(loss, name):
    data = outlier_line()
    expected = scipy.optimize.least_squares(
        linear, np.ones(2), args=(data,), loss=name, f_scale=0.1, ftol=1e-15, xtol=1e-15, gtol=1e-15
    )
    found = jd.least_squares(linear, np.ones(2), data, loss=loss(0.1))
    assert found.success
    assert_allclose([*found.x, found.cost], [*expected.x, expected.cost], rtol=1e-6)


@pytest.mark.parametrize(("loss", "atol"), [(jd.Trimmed(0.2), 1e-9), (jd.Tukey(1.5), 1e-3)])
def test_redescending_losses_ignore_outliers(loss, atol):
    matrix, y = outlier_line()
    inliers = np.arange(40) % 5 != 0
    found = jd.least_squares(linear, np.ones(2), (matrix, y), loss=loss)
    assert found.success
    assert_allclose(found.x, np.linalg.lstsq(matrix[inliers], y[inliers])[0], atol=atol)


@pytest.mark.parametrize("loss", [jd.Huber(), jd.SoftL1(), jd.Cauchy(), jd.Tukey(), jd.Trimmed()])
def test_weights_are_the_derivative_of_the_loss(loss):
    squares = jnp.array([0, 0.1, 1, 3, 10, 50, 1e6])
    assert_allclose(loss.weights(squares), jax.grad(lambda s: loss(s).sum())(squares), atol=1e-12)


def test_a_block_loss_gives_the_geometric_median():
    corners = np.array([[0.0, 0], [4, 0], [5, 5], [0, 2]])
    found = jd.least_squares(
        lambda x, p: x[None] - p, np.ones(2), corners, loss=jd.Huber(1e-3, block=2)
    )
    assert_allclose(found.x, [4 / 3, 4 / 3], atol=1e-5)  # where the diagonals cross


def test_a_start_where_every_residual_is_an_outlier_is_a_failure():
    assert jd.least_squares(lambda x, _: x - 50, 0.0, loss=jd.Tukey()).status == Status.DEGENERATE


def through_numpy(function, shape):
    return lambda x, _: jax.pure_callback(function, jax.ShapeDtypeStruct(shape, float), x)


def test_a_numpy_residual_with_its_own_derivatives():
    residual = through_numpy(lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), (2,))
    jacobian = through_numpy(lambda x: np.array([[-20 * x[0], 10], [-1, 0]]), (2, 2))
    hessian = through_numpy(lambda x: scipy.optimize.rosen_hess(np.asarray(x)) / 2, (2, 2))
    for method in (jd.LevenbergMarquardt(), jd.Newton()):
        found = jd.least_squares(
            residual, np.array([-1.2, 1]), method=method, jacobian=jacobian, hessian=hessian
        )
        assert found.success
        assert_allclose(found.x, 1, rtol=1e-7)


def test_a_jacobian_as_a_pytree():
    def residual(p, _):
        return p["a"] ** 2 - 4, p["b"] * p["a"] - jnp.arange(3)

    found = jd.least_squares(residual, {"a": 1.0, "b": np.ones(3)}, jacobian=jax.jacfwd(residual))
    assert_allclose(found.x["b"], [0, 0.5, 1], atol=1e-8)


def test_a_residual_that_has_only_a_reverse_rule():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x**2 * cotangent,))
    assert_allclose(jd.least_squares(lambda x, _: cube(x) - 8, 1.0).x, 2)


def test_rotations_with_a_smaller_tangent_match_the_svd():
    def retract(rotation, w):
        cross = jnp.cross(jnp.eye(3), w[None]) / 2
        return jnp.linalg.solve(jnp.eye(3) - cross, jnp.eye(3) + cross) @ rotation

    target = np.eye(3) + 0.5 * np.random.default_rng(0).normal(size=(3, 3))
    found = jd.least_squares(
        lambda r, t: r - t, np.eye(3), target, retract=retract, tangent=np.zeros(3)
    )
    u, _, vt = np.linalg.svd(target)
    assert found.success
    assert_allclose(found.x, u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt, atol=1e-7)


def double_well(x, _):
    return (x[0] ** 2 - 1) ** 2 + x[1] ** 2 - 5


def test_lm_leaves_a_saddle_and_newton_owns_up_to_it():
    found = jd.minimize(double_well, np.zeros(2))
    assert found.success
    assert_allclose([*np.abs(found.x), found.cost], [1, 0, -5], atol=1e-7)
    assert (
        jd.minimize(double_well, np.array([0.1, 1]), method=jd.Newton()).status
        == Status.NOT_A_MINIMUM
    )


@pytest.mark.parametrize(
    "method",
    [jd.LevenbergMarquardt(), jd.LevenbergMarquardt(linear_solver="cg"), jd.Optax(optax.lbfgs())],
)
def test_minimising_rosenbrock(method):
    found = jd.minimize(
        lambda x, _: jnp.sum(rosenbrock(x, None) ** 2), np.array([-1.2, 1]), method=method
    )
    assert found.success
    assert_allclose(found.x, 1, rtol=1e-6)


@pytest.mark.parametrize("method", [jd.LevenbergMarquardt(), jd.Newton()])
def test_an_objective_without_a_minimum_is_not_a_success(method):
    assert not jd.minimize(lambda x, _: x[0] + x[1] ** 2, np.ones(2), method=method).success


def test_a_linear_objective_stops_at_its_bounds():
    found = jd.minimize(lambda x, _: x[0] - 2 * x[1], np.zeros(2), bounds=(-3, 7))
    assert found.success
    assert_allclose(found.x, [-3, 7])


@pytest.mark.parametrize("method", [jd.LevenbergMarquardt(), jd.GaussNewton()])
def test_gauss_newton_on_terms_one_of_which_is_zero(method):
    def terms(x, _):
        return jnp.log1p((x[0] - 1) ** 2), (x[1] - 2) ** 2, (x[1] - 4) ** 2

    found = jd.minimize(terms, np.array([1.0, 2.0]), method=method)
    assert found.success
    assert_allclose([*found.x, found.cost], [1, 3, 2])


def test_optax_knows_a_start_at_the_minimum_from_one_on_a_flat_spot():
    method = jd.Optax(optax.sgd(0.1))

    def residual(x, power):
        return x**power - jnp.array([0.1, 0.5])

    assert jd.least_squares(residual, 0.3, 1.0, method=method).steps == 0
    assert not jd.least_squares(residual, 0.0, 3.0, method=method).success


def test_a_chain_hands_over_where_it_stopped():
    warm_up = jd.Optax(optax.adam(0.1), max_steps=5)
    solve = lambda x, method: jd.least_squares(rosenbrock, x, method=method, history=True)  # noqa: E731
    first = solve(np.zeros(2), warm_up)
    second, both = solve(first.x, jd.Newton()), solve(np.zeros(2), jd.Chain(warm_up, jd.Newton()))
    assert first.status == Status.MAX_STEPS and both.success and both.steps == 5 + second.steps
    assert_allclose(
        both.history.x, np.concatenate([first.history.x[:-1], second.history.x]), atol=1e-9
    )


def test_results_read_well():
    solve = lambda a: jd.least_squares(lambda x, a: x**2 - a, 1.0, a)  # noqa: E731
    assert "x=2.," in repr(solve(4.0)) and "status=CONVERGED" in repr(solve(4.0))
    batch = jax.vmap(solve)(jnp.array([4, jnp.nan, 9]))
    assert "{CONVERGED: 2, NON_FINITE: 1}" in repr(batch)
    assert "1 of 3: Met NaN" in batch.message


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"method": jd.Newton}, TypeError, "mind the parentheses"),
        ({"method": "lm"}, TypeError, "method must be"),
        ({"loss": "huber"}, TypeError, "loss must be"),
        ({"loss": jd.Huber(block=3)}, ValueError, "block=3"),
        ({"x0": np.ones(2) * 1j}, TypeError, "x0 is complex"),
        ({"x0": {"a": "one"}}, TypeError, r"x0\['a'\] must be a number"),
        ({"x0": np.ones(2, np.float16)}, TypeError, "float16"),
        ({"x0": ()}, ValueError, "no parameters"),
        ({"bounds": (1, 0)}, ValueError, "lower ≤ upper"),
        ({"bounds": (np.zeros(3), None)}, ValueError, "shaped like x0"),
        ({"bounds": 1}, TypeError, "a pair"),
        ({"bounds": (0, 1), "retract": jnp.add}, ValueError, "retract cannot"),
        ({"retract": lambda x, step: x[:1]}, ValueError, "retract must return"),
        ({"jacobian": lambda x, _: jnp.ones((3, 2))}, ValueError, r"jacobian must .* \(2, 2\)"),
        ({"residual": lambda x, _: None}, ValueError, "residual must return"),
        ({"residual": lambda x: x}, TypeError, r"residual must take two arguments"),
        ({"tol": -1.0}, ValueError, "tol"),
        ({"max_steps": 1.5}, TypeError, "max_steps"),
    ],
)
def test_mistakes_are_named(change, error, message):
    with pytest.raises(error, match=message):
        jd.least_squares(**{"residual": rosenbrock, "x0": np.zeros(2)} | change)


def test_mistaken_settings_are_named():
    for build, message in [
        (lambda: jd.LevenbergMarquardt(hessian="full"), "'gauss_newton', 'exact'"),
        (lambda: jd.Huber(0), "scale"),
        (lambda: jd.Trimmed(1), "fraction"),
        (jd.Chain, "at least one"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()


@pytest.mark.parametrize(
    ("residual", "start", "remedy"),
    [
        (lambda x, _: np.exp(x), 1.0, "use jax.numpy"),
        (lambda x, _: x if x > 0 else -x, 1.0, "jnp.where"),
        (lambda x, _: x - jnp.ones(2), [0, 0], "x0 is a list"),
    ],
)
def test_a_residual_written_for_scipy_is_told_what_to_change(residual, start, remedy):
    with pytest.raises(TypeError, match=remedy):
        jd.least_squares(residual, start)


def test_new_integer_bounds_and_scales_compile_nothing(compilations):
    for limit in (2, 3):
        compilations.clear()
        found = jd.least_squares(lambda x, _: x - 10, 1.0, bounds=(0, limit), loss=jd.Huber(limit))
        assert float(found.x) == limit
    assert not compilations
