"""Compiled entry points lower for accelerators, with a schedule that suits them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdescent as jd

COUNT, POINTS = 1000, 24
GRID = np.linspace(0, 1, POINTS, dtype=np.float32)
START = np.ones(2, np.float32)


def residual(p, y):
    return p[0] * jnp.exp(-p[1] * GRID) - y


def solving(**options):
    return lambda y: jd.least_squares(residual, START, y, **options).x


def learned(y):
    return jd.least_squares(residual, START, y, method=CASCADES[0]).x


CASCADES = []
ENTRY_POINTS = {
    "lm": solving(bounds=(0, 9), loss=jd.Trimmed(), history=True),
    "lm_textbook_cg": solving(method=jd.LevenbergMarquardt(damping="textbook", linear_solver="cg")),
    "chain": solving(method=jd.Chain(jd.Optax(optax.adam(0.1)), jd.GaussNewton(), jd.Newton())),
    "global_sdm": learned,
    "minimize": lambda y: jd.minimize(lambda p, y: jnp.sum(residual(p, y) ** 4), START, y).x,
    "gradient": jax.grad(lambda y: solving()(y).sum()),
    "curvature": lambda y: [  # with enough parameters to need a matrix product
        function(lambda x, y: x**2 - y, y, y) for function in (jd.hessian, jd.gauss_newton_hessian)
    ],
    "covariance": lambda y: jd.covariance(residual, START, y).matrix,
}


@pytest.fixture(scope="module", autouse=True)
def _trained():
    solutions = np.random.default_rng(0).uniform(0.5, 2, (40, 2)).astype(np.float32)
    data = jax.vmap(residual, (0, None))(solutions, 0)
    partition = jd.sdm.ParameterSigns([0])
    CASCADES.append(jd.sdm.fit(residual, 0 * solutions + 1, solutions, data, partition=partition))


def lowered(function, *platforms):
    data = jax.ShapeDtypeStruct((COUNT, POINTS), np.float32)
    return jax.export.export(jax.jit(jax.vmap(function)), platforms=platforms)(data).mlir_module()


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_it_lowers_with_no_host_call_and_at_full_precision(name):
    text = lowered(ENTRY_POINTS[name], "cuda", "tpu")
    assert "callback" not in text and "lapack" not in text
    assert "HIGHEST" in text


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_accelerators_take_the_whole_batch_at_once(platform):
    whole_jacobian = f"tensor<{COUNT}x2x{POINTS}xf32>"
    assert (whole_jacobian in lowered(solving(), platform)) == (platform != "cpu")
