"""Every linear solver gives the dense solver's answer, derivatives and covariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxdescent as jd

# Stations measure the range and bearing of beacons, and the steps between themselves. A beacon
# has a place and a delay; the last one is never seen. Some rows repeat, and one step is a loop.
RNG = np.random.default_rng(0)
TRUTH = {
    "stations": RNG.normal(0, 1, (4, 2)),
    "beacons": RNG.normal(0, 1, (9, 2)) + 5,
    "delays": RNG.normal(0, 0.1, 9),
    "scale": np.ones((1, 1)),
}
START = jax.tree.map(lambda a: a + RNG.normal(0, 0.05, a.shape), TRUTH)
STATION, BEACON = np.r_[np.tile(np.arange(4), 8)[2:], 1, 1], np.r_[np.arange(32)[2:] // 4, 3, 3]
FROM, TO = np.array([0, 2, 2, 3, 1]), np.array([1, 1, 3, 0, 1])
LOSS = jd.Cauchy(0.03, block=2)
FLOOR = np.where(np.arange(9) == 2, 0.5, -np.inf)  # presses on one delay


def sighting(station, beacon, delay, scale, seen):
    x, y = beacon - station
    return jnp.array([scale[0] * jnp.hypot(x, y) + delay, 5 * jnp.arctan2(y, x)]) - seen


def stride(start, end, measured):
    return jnp.sinh(end - 0.9 * start) - measured


def sightings(x, seen):
    blocks = x["stations"][STATION], x["beacons"][BEACON], x["delays"][BEACON]
    return jax.vmap(sighting, (0, 0, 0, None, 0))(*blocks, x["scale"][0], seen)


def strides(x, measured):
    return stride(x["stations"][FROM], x["stations"][TO], measured)


def dense(x, data):
    return sightings(x, data[0]), strides(x, data[1])


def as_blocks(data):
    seen = [("stations", STATION), ("beacons", BEACON), ("delays", BEACON), ("scale", 0)]
    return [
        jd.ResidualBlocks(sighting, seen, data[0], loss=LOSS),
        jd.ResidualBlocks(stride, [("stations", FROM), ("stations", TO)], data[1], loss=LOSS),
    ]


def dense_bounds(anchor, floor):
    lower, upper = (jax.tree.map(lambda a, b=b: jnp.full(a.shape, b), START) for b in (-1e9, 1e9))
    lower, upper = (s | {"stations": s["stations"].at[0].set(anchor)} for s in (lower, upper))
    return lower | {"delays": floor}, upper


@pytest.fixture(scope="module")
def data():
    exact = jax.jit(dense)(TRUTH, (np.zeros((32, 2)), np.zeros((5, 2))))
    return tuple(np.random.default_rng(1).normal(part, 0.02) for part in exact)


def with_derivatives(solve, data):
    """The solution, and the gradient of a mixture of it by the data, the anchor and the bound."""

    def mixture(*inputs):
        solution = solve(*inputs)
        x = ravel_pytree(solution.x)[0]
        return jnp.cos(jnp.arange(len(x))) @ x + solution.cost, solution

    return jax.jit(jax.grad(mixture, (0, 1, 2), has_aux=True))(data, START["stations"][0], FLOOR)


@pytest.fixture(scope="module")
def reference(data):
    def solve(data, anchor, floor):
        return jd.least_squares(dense, START, data, bounds=dense_bounds(anchor, floor), loss=LOSS)

    gradients, solution = with_derivatives(solve, data)
    assert solution.success and solution.x["delays"][2] == 0.5
    bounds = dense_bounds(START["stations"][0], FLOOR)
    return gradients, solution, jd.covariance(dense, solution.x, data, bounds=bounds, loss=LOSS)


@pytest.mark.parametrize("solver", ["schur", "sparse_cholesky", "schur_cg", "cg"])
def test_answer_and_derivatives(solver, data, reference):
    def solve(data, anchor, floor):
        return jd.least_squares(
            as_blocks(data),
            START | {"stations": jnp.asarray(START["stations"]).at[0].set(anchor)},
            method=jd.LevenbergMarquardt(linear_solver=solver),
            bounds=({"delays": floor}, None),
            fixed={"stations": 0},
        )

    gradients, solution = with_derivatives(solve, data)
    assert solution.success
    assert (solution.x["beacons"][8] == START["beacons"][8]).all()
    found, wanted = (ravel_pytree(one.x)[0] for one in (solution, reference[1]))
    np.testing.assert_allclose(found, wanted, atol=2e-6)
    np.testing.assert_allclose(*(ravel_pytree(g)[0] for g in (gradients, reference[0])), atol=1e-3)


def block_covariance(data, x, **options):
    held = {"bounds": ({"delays": FLOOR}, None), "fixed": {"stations": 0}}
    return jd.covariance(as_blocks(data), x, **held, **options)


@pytest.mark.parametrize("solver", ["schur", "sparse_cholesky"])
def test_marginal_covariance_of_every_block(solver, data, reference):
    _, solution, wanted = reference
    found = block_covariance(data, solution.x, linear_solver=solver)
    assert found.rank == wanted.rank == 30
    flat, unravel = ravel_pytree(solution.x)
    for name, places in unravel(jnp.arange(len(flat), dtype=float)).items():
        places = np.asarray(places, int).reshape(len(places), -1)
        blocks = np.asarray(wanted.matrix)[places[:, :, None], places[:, None]]
        np.testing.assert_allclose(found.matrix[name], blocks, rtol=1e-5, atol=1e-12)
        np.testing.assert_allclose(found.standard_errors[name], wanted.standard_errors[name], 1e-5)


@pytest.mark.parametrize("solver", ["schur_cg", "cg"])
def test_joint_covariance_of_chosen_blocks(solver, data, reference):
    _, solution, wanted = reference
    chosen = [("stations", [2, 0]), ("beacons", 1)]
    found = block_covariance(data, solution.x, of=chosen, linear_solver=solver)
    places = np.array([32, 33, 28, 29, 2, 3])
    np.testing.assert_allclose(found.matrix, wanted.matrix[places][:, places], 1e-5, atol=1e-12)
    np.testing.assert_allclose(found.standard_errors**2, np.diag(found.matrix))
