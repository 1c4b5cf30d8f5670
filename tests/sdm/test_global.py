"""Global SDM, on a problem whose descent directions conflict: r = x² − y, from near zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd


def residual(x, target):
    # The faint second part tells the two roots apart, but only once x is near one.
    return x**2 - target**2, 0.05 * x**4 * (x - target)


def problems(count, seed):
    rng = np.random.default_rng(seed)
    roots = rng.uniform(1, 2, (count, 2)) * rng.choice([-1, 1], (count, 2))
    return np.zeros_like(roots), roots, roots


TRAINING, TEST = problems(800, 0), problems(50, 1)
SIGNS = jd.sdm.ParameterSigns([0, 1])


def solve(method_for):
    def one(start, root):
        return jd.least_squares(residual, start, root, method=method_for(root))

    return jax.vmap(one)(*TEST[:2])


@pytest.fixture(scope="module")
def searching():
    return jd.sdm.fit(residual, *TRAINING, partition=SIGNS, validation=TEST)


def test_sdm_stalls_where_global_sdm_converges(searching):
    plain = jd.sdm.fit(residual, *TRAINING)
    stalled, found = solve(lambda _: plain), solve(lambda _: searching)
    assert np.abs(stalled.x - TEST[1]).mean() > 0.5 and stalled.success.mean() < 0.3
    assert_allclose(found.x, TEST[1], atol=0.02)
    assert found.success.mean() > 0.9
    error = np.sqrt(np.mean(np.sum((found.x - TEST[1]) ** 2, axis=1)))
    assert_allclose(searching.validation_error[-1], error, rtol=1e-6)


def test_pruned_regions_chain_with_lm(searching):
    found = solve(lambda _: jd.Chain(searching.pruned(after=2, keep=2), jd.LevenbergMarquardt()))
    assert found.success.all()
    assert_allclose(found.x, TEST[1], rtol=1e-7)


def quadrant(x, update, features):
    return (update[0] > 0) + 2 * (update[1] > 0)


def test_a_function_gives_the_same_maps_as_the_signs_it_computes(searching):
    custom = jd.sdm.fit(residual, *TRAINING, partition=jd.sdm.Regions(quadrant, 4))
    assert_allclose(custom.weights, searching.weights)


def test_a_hint_chooses_the_region_anew_at_each_stage():
    cascade = jd.sdm.fit(residual, *TRAINING, partition=SIGNS, select="hint", stages=3)
    root = TEST[1][0]
    x = np.zeros(2)
    for maps in cascade.weights:
        x = x - maps[quadrant(x, root - x, None)] @ jnp.concatenate(residual(x, root))
    found = jd.least_squares(residual, np.zeros(2), root, method=cascade.with_hint(root))
    assert_allclose(found.x, x)
    assert_allclose(solve(cascade.with_hint).x, TEST[1], atol=0.1)
    with pytest.raises(ValueError, match="with_hint"):
        jd.least_squares(residual, np.zeros(2), root, method=cascade)


def test_principal_signs_follow_the_principal_axes():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    solutions = rng.normal(size=(2000, 3)) * [5, 2, 0.1] @ turn
    cascade = jd.sdm.fit(
        lambda x, y: (x - y) * jnp.array([1, 1, 30]),
        0 * solutions,
        solutions,
        solutions,
        stages=1,
        partition=jd.sdm.PrincipalSigns(),
        select="hint",
    )
    partition = cascade._partition
    assert cascade.regions == 8
    assert_allclose(np.abs(partition._update_axes @ turn.T), np.eye(3)[:2], atol=0.05)
    features = solutions * [1, 1, 30]
    leading = np.linalg.svd(features - features.mean(0), full_matrices=False)[2][0]
    assert_allclose(np.abs(partition._feature_axes @ leading), 1)


def test_a_region_with_too_few_samples_gets_the_shared_map():
    def rare(x, update, features):
        return (update[0] == TRAINING[1][0, 0]).astype(int)

    cascade = jd.sdm.fit(residual, *TRAINING, stages=1, partition=jd.sdm.Regions(rare, 3))
    shared = jd.sdm.fit(residual, *TRAINING, stages=1).weights[0]
    assert_allclose(cascade.weights[0, 1], shared, atol=1e-12)
    assert_allclose(cascade.weights[0, 2], shared, atol=1e-12)
    assert not np.allclose(cascade.weights[0, 0], shared, rtol=1e-6, atol=0)


def test_a_region_out_of_range_is_refused():
    with pytest.raises(ValueError, match="regions from 0 to 3"):
        jd.sdm.fit(residual, *TRAINING, partition=jd.sdm.Regions(quadrant, 2))
