import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd

MATRIX = np.random.default_rng(0).normal(size=(6, 3))


def linear(x, y):
    return MATRIX @ x - y


def bent(x, y):
    return jnp.tanh(MATRIX @ x) - y


def bent_set(count, seed=1):
    solutions = np.random.default_rng(seed).uniform(-0.5, 0.5, (count, 3))
    return np.zeros_like(solutions), solutions, np.tanh(solutions @ MATRIX.T)


def solve_all(residual, cascade, starts, args):
    return jax.vmap(lambda x, a: jd.least_squares(residual, x, a, method=cascade))(starts, args)


def test_a_linear_problem_takes_one_stage():
    starts, solutions, _ = bent_set(40)
    cascade = jd.sdm.fit(linear, starts, solutions, solutions @ MATRIX.T, stages=1, ridge=0)
    assert_allclose(cascade.weights[0] @ MATRIX, np.eye(3), atol=1e-10)
    solution = jd.least_squares(linear, jnp.full(3, 9.0), MATRIX @ [1, 2, 3], method=cascade)
    assert solution.success and solution.steps == 1
    assert_allclose(solution.x, [1, 2, 3], atol=1e-9)


@pytest.mark.parametrize("ridge", [0.01, 10])
@pytest.mark.parametrize("bias", [False, True])
def test_chunks_give_the_closed_form_ridge_solution(ridge, bias):
    starts, solutions, y = bent_set(40)
    features, updates = -y, solutions
    if bias:
        features, updates = features - features.mean(0), updates - updates.mean(0)
    gram = features.T @ features
    expected = -np.linalg.solve(
        gram + ridge * np.trace(gram) / 6 * np.eye(6), features.T @ updates
    ).T
    for chunk_size in (40, 20, 7):
        cascade = jd.sdm.fit(
            bent, starts, solutions, y, stages=1, ridge=ridge, bias=bias, chunk_size=chunk_size
        )
        assert_allclose(cascade.weights[0], expected, rtol=1e-10)
        if bias:
            assert_allclose(cascade.biases[0], solutions.mean(0) - expected @ y.mean(0))


def test_errors_fall_and_match_real_solves():
    held_out = bent_set(50, seed=2)
    cascade = jd.sdm.fit(bent, *bent_set(400), validation=held_out)
    assert (np.diff(cascade.training_error) < 0).all()
    solutions = solve_all(bent, cascade, held_out[0], held_out[2])
    error = np.sqrt(np.mean(np.sum((solutions.x - held_out[1]) ** 2, axis=1)))
    assert_allclose(cascade.validation_error[-1], error, rtol=1e-6)
    assert error < 0.01 and solutions.success.mean() > 0.9


def test_a_problem_unlike_the_training_set_is_not_a_success():
    cascade = jd.sdm.fit(bent, *bent_set(400))
    far = jd.least_squares(bent, jnp.zeros(3), np.tanh(MATRIX @ [3, -3, 3]), method=cascade)
    assert far.status == jd.Status.OFF_TARGET


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bias_learns_an_unknown_target(dtype):
    def feature(x, centre):
        return 300 + jnp.sin(x - centre + jnp.array([0.0, 0.5], dtype))

    centres = np.linspace(-5, 5, 100, dtype=dtype)
    starts = jd.sdm.sample_starts(jax.random.key(0), centres, 0.4, 10)
    cascade = jd.sdm.fit(feature, starts, centres, centres, bias=True, ridge=1e-4)
    solution = jd.least_squares(feature, dtype(7.5), dtype(7), method=cascade)
    assert solution.success and solution.x.dtype == cascade.weights.dtype == dtype
    assert_allclose(solution.x, 7, atol=2e-3)


def quantised(x, y):
    return jnp.round(20 * x**3) / 20 - y


def in_numpy(x, y):
    cube = jax.pure_callback(
        lambda x: np.asarray(x) ** 3, jax.ShapeDtypeStruct((), float), x, vmap_method="expand_dims"
    )
    return cube - y


@pytest.mark.parametrize("residual", [quantised, in_numpy])
def test_the_residual_is_never_differentiated(residual):
    roots = np.linspace(1, 2, 100)
    cascade = jd.sdm.fit(residual, np.ones(100), roots, roots**3)
    wanted = np.array([1.234, 1.876])
    assert_allclose(solve_all(residual, cascade, np.ones(2), wanted**3).x, wanted, atol=0.02)


def test_derivatives_do_fail_on_the_quantised_function():
    assert not jd.least_squares(quantised, 1.0, 1.5**3).success


def test_pca_regresses_on_the_leading_components_alone():
    starts, solutions, y = bent_set(200)
    _, values, axes = np.linalg.svd(y, full_matrices=False)
    kept = axes[: np.searchsorted(np.cumsum(values**2), 0.8 * np.sum(values**2)) + 1]
    expected = np.linalg.lstsq(y @ kept.T, solutions)[0].T @ kept
    cascade = jd.sdm.fit(bent, starts, solutions, y, stages=1, ridge=0, pca=0.8)
    assert len(kept) < 3
    assert_allclose(cascade.weights[0], expected, atol=1e-10)


def test_wide_features_match_numpy():
    rng = np.random.default_rng(0)
    features, solutions = rng.normal(size=(300, 1100)), rng.normal(size=(300, 2))
    cascade = jd.sdm.fit(
        lambda x, f: f, 0 * solutions, solutions, features, stages=1, ridge=1, chunk_size=128
    )
    gram = features.T @ features
    expected = np.linalg.solve(gram + np.trace(gram) / 1100 * np.eye(1100), features.T @ solutions)
    assert_allclose(cascade.weights[0], -expected.T, atol=1e-12)


def test_unknown_entries_of_solutions_are_masked():
    starts, solutions, y = bent_set(600)
    masked = np.where(np.random.default_rng(0).random(solutions.shape) < 0.2, np.nan, solutions)
    cascade = jd.sdm.fit(bent, starts, masked, y, stages=6)
    assert np.abs(solve_all(bent, cascade, starts, y).x - solutions).mean() < 0.01


def test_training_resumes_from_any_stage():
    seen = []
    whole = jd.sdm.fit(bent, *bent_set(100), stages=3, progress=seen.append)
    assert [cascade.stages for cascade in seen] == [1, 2, 3]
    later = []
    resumed = jd.sdm.fit(bent, *bent_set(100), stages=3, resume=seen[1], progress=later.append)
    assert len(later) == 1
    assert_allclose(resumed.weights, whole.weights)
    with pytest.raises(ValueError, match="other samples"):
        jd.sdm.fit(bent, *bent_set(100, seed=5), stages=3, resume=seen[1])


def test_a_cascade_on_a_manifold():
    def retract(x, angle):
        return jnp.cos(angle) * x + jnp.sin(angle) * jnp.array([-x[1], x[0]])

    def difference(y, x):
        return jnp.arctan2(x[0] * y[1] - x[1] * y[0], x @ y)

    def residual(x, target):
        return x - target

    angles = np.linspace(-1, 1, 50)
    points = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    starts = np.tile([1.0, 0], (50, 1))
    cascade = jd.sdm.fit(residual, starts, points, points, retract=retract, difference=difference)
    target = np.array([0.8, 0.6])
    found = jd.least_squares(
        residual, starts[0], target, method=cascade, retract=retract, tangent=0.0
    )
    assert_allclose(found.x, target, atol=1e-3)
    assert_allclose(found.x @ found.x, 1)


def test_the_derivative_of_a_cascade_is_that_of_its_stages():
    cascade = jd.sdm.fit(bent, *bent_set(100), stages=2)

    def by_hand(y):
        x = jnp.zeros(3)
        for weights in cascade.weights:
            x = x - weights @ bent(x, y)
        return x

    def solved(y):
        return jd.least_squares(bent, jnp.zeros(3), y, method=cascade).x

    y = bent_set(1)[2][0]
    assert_allclose(jax.jacrev(solved)(y), jax.jacrev(by_hand)(y), atol=1e-12)


def test_fine_tuning_lowers_the_error_on_new_problems():
    training, test = bent_set(400), bent_set(200, seed=3)
    greedy = jd.sdm.fit(bent, *training, stages=2)
    tuned = jd.sdm.fine_tune(greedy, bent, *training, key=jax.random.key(0), steps=300)
    errors = [np.std(solve_all(bent, c, test[0], test[2]).x - test[1]) for c in (greedy, tuned)]
    assert errors[1] < 0.85 * errors[0]
    assert tuned.training_error[-1] < greedy.training_error[-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stages": 0}, "stages"),
        ({"ridge": -1}, "ridge"),
        ({"pca": 1.5}, "pca"),
        ({"starts": np.zeros((9, 3))}, "starts must be shaped like solutions"),
        ({"args": np.zeros((9, 6))}, "args has no array with a first axis of 10"),
        ({"args": np.full((10, 6), np.nan)}, "training problem 0"),
        ({"select": "hint"}, "needs a partition"),
        ({"retract": jnp.add}, "together"),
    ],
)
def test_mistakes_are_named(change, message):
    arguments = dict(zip(("starts", "solutions", "args"), bent_set(10), strict=True)) | change
    with pytest.raises(ValueError, match=message):
        jd.sdm.fit(bent, **arguments)


def test_a_cascade_refuses_another_problem():
    cascade = jd.sdm.fit(bent, *bent_set(10), stages=1)
    with pytest.raises(ValueError, match=r"\(3, 6\), but this problem has \(2, 2\)"):
        jd.least_squares(lambda x, _: x, jnp.zeros(2), method=cascade)
