"""What a subclass of `jd.Method` is offered, and the methods that are built on it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxdescent as jd
from examples.own_method import Nielsen, rosenbrock

START = np.array([-1.2, 1.0])
RESIDUAL, JACOBIAN = np.array([-4.4, 2.2]), np.array([[24.0, 10], [-1, 0]])
NORMAL, GRADIENT = JACOBIAN.T @ JACOBIAN, JACOBIAN.T @ RESIDUAL


class Shows(jd.Method):
    """Steps by the largest error in what it is offered, so that it stays put if all is right."""

    def propose(self, here, state):
        exact = NORMAL + RESIDUAL[0] * np.diag([-20.0, 0])
        pairs = [
            (here.x, START),
            (here.cost, 12.1),
            (here.gradient, GRADIENT),
            (here.residual(), RESIDUAL),
            (here.residual(1 - START), 0),
            (here.cost_after(1 - START), 0),
            (here.jacobian(), JACOBIAN),
            (here.hessian(), NORMAL),
            (here.hessian("exact"), exact),
            (here.solve(2.0, 1), -np.linalg.solve(NORMAL + 2 * np.eye(2), GRADIENT)),
            (here.solve(2.0), -np.linalg.solve(NORMAL * (1 + 2 * np.eye(2)), GRADIENT)),
        ]
        error = jnp.array([jnp.abs(found - wanted).max() for found, wanted in pairs]).max()
        return jnp.array([error, 0.5]), state


def test_the_current_point_offers_the_closed_forms():
    found = jd.least_squares(rosenbrock, START, method=Shows(), max_steps=1)
    assert_allclose(found.x, START + [0, 0.5], atol=1e-10)


def test_a_method_that_stands_still_is_no_success():
    class Still(jd.Method):
        def propose(self, here, state):
            return 0 * here.gradient, state

    assert jd.least_squares(rosenbrock, START, method=Still()).status == jd.Status.STALLED


@pytest.mark.parametrize(
    "method", [Nielsen(), jd.Dogleg(), jd.LevenbergMarquardt(geodesic=True)], ids=str
)
def test_bounds_and_a_chain_come_for_nothing(method):
    upper = np.array([0.5, np.inf])
    found = jd.least_squares(rosenbrock, START, method=jd.Chain(method), bounds=(None, upper))
    assert found.success
    assert_allclose([*found.x, found.cost], [0.5, 0.25, 0.125], rtol=1e-7)


def test_a_dogleg_step_matches_its_geometry():
    matrix, target = np.array([[1.0, 0.9], [0, 0.3]]), np.array([9.0, -4.0])
    start, metric = np.array([3.0, 2.0]), np.linalg.norm(matrix, axis=0)
    found = jd.least_squares(
        lambda x, _: matrix @ x - target,
        start,
        method=jd.Dogleg(),
        bounds=(-1e300, 1e300),  # which leave D as the lengths of the columns
        history=True,
        max_steps=20,
    )
    # The first step ends on the radius, before the Cauchy point; the second on the second leg.
    first, second = np.diff(found.history.x[:3], axis=0) * metric
    downhill = -(matrix.T @ (matrix @ start - target)) / metric
    radius = 0.15 * np.linalg.norm(metric * start)
    assert_allclose(first, radius * downhill / np.linalg.norm(downhill))
    assert_allclose(np.linalg.norm(second), 8 * radius)
    assert_allclose(found.x, np.linalg.solve(matrix, target))


def test_geodesic_acceleration_saves_steps_in_a_narrow_valley():
    def valley(x, _):
        return 1000 * (x[1] - x[0] ** 2), 1 - x[0]

    plain, geodesic = (
        jd.least_squares(valley, START, method=jd.LevenbergMarquardt(geodesic=on))
        for on in (False, True)
    )
    assert_allclose([plain.x, geodesic.x], 1, rtol=1e-7)
    assert geodesic.success and geodesic.steps < plain.steps / 2


class Incomplete(jd.Method):
    pass


class WrongStep(jd.Method):
    def propose(self, here, state):
        return here.cost, state


class WrongState(jd.Method):
    def start(self, here):
        return 0

    def propose(self, here, state):
        return here.solve(), state + 0.5


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Incomplete(), "must define propose"),
        (WrongStep(), "step of shape"),
        (WrongState(), "state like that of start"),
        (jd.Optax(optax.lookahead(optax.sgd(0.1), 5, 0.5)), "cannot drive"),
        (jd.Optax(optax.contrib.sophia(0.1)), "cannot drive"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_mistakes_are_named(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.least_squares(rosenbrock, START, method=method)


def test_aux_belongs_to_the_solution_and_is_differentiable():
    def solve(square):
        return jd.least_squares(lambda x, a: (x**2 - a, {"cube": x**3}), 1.0, square, has_aux=True)

    assert_allclose(jax.value_and_grad(lambda a: solve(a).aux["cube"])(4.0), [8, 3])
    with pytest.raises(TypeError, match="must return a pair"):
        jd.minimize(lambda x, _: x**2, 1.0, has_aux=True)


def test_huber_matches_scipy():
    t = np.linspace(0, 4, 40)
    y = 2 * np.exp(-t) + 0.05 * np.random.default_rng(0).standard_t(2, 40)
    found = jd.least_squares(
        lambda p, _: p[0] * jnp.exp(-p[1] * t) - y, START + 3, loss=jd.Huber(0.05)
    )
    tight = {"loss": "huber", "f_scale": 0.05, "xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    peer = scipy.optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, [2, 1], **tight)
    assert found.success
    assert_allclose([*found.x, found.cost], [*peer.x, peer.cost], rtol=1e-6)
