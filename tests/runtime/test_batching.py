"""A member of a batch gets the answer that it would get alone, and waits for nobody."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from benchmarks.batches import fits as batch_fits
from jaxdescent.runtime.branching import when
from jaxdescent.runtime.loops import Iteration, iterate


@pytest.mark.parametrize(("peaks", "points", "count"), [(1, 64, 300), (4, 4096, 3)])
def test_members_match_single_solves(peaks, points, count):
    fits = batch_fits.make(count, peaks, points, off=0.05)

    def solve(start, y):
        return jd.least_squares(fits.residual, start, y, max_steps=40, history=True)

    batch = jax.vmap(solve)(fits.starts, fits.data)
    assert batch.success.all()
    for member in range(0, count, 1 + count // 30):
        alone = solve(fits.starts[member], fits.data[member])
        assert alone.steps == batch.steps[member]
        assert_allclose(alone.history.x, batch.history.x[member], rtol=1e-10)


def root(start, square):
    return jd.least_squares(lambda x, a: x**2 - a, start, square).x


def test_nested_vmaps_over_different_arguments():
    starts, squares = jnp.array([-1.0, 3.0, -7.0]), jnp.arange(1.0, 101)
    found = jax.vmap(jax.vmap(root, (None, 0)), (0, None))(starts, squares)
    assert_allclose(found, np.outer(np.sign(starts), np.sqrt(squares)))


@pytest.mark.parametrize("count", [0, 1])
def test_the_smallest_batches(count):
    assert_allclose(jax.vmap(root)(jnp.ones(count), jnp.full(count, 4.0)), np.full(count, 2))


def test_singular_members_mix_with_regular_ones():
    rng = np.random.default_rng(0)
    matrices, targets = rng.normal(size=(200, 5, 3)), rng.normal(size=(200, 5))
    matrices[::7, :, 2] = matrices[::7, :, 0]

    def solve(matrix, y):
        return jd.least_squares(lambda x, _: matrix @ x - y, jnp.zeros(3), method=jd.GaussNewton())

    found = jax.vmap(solve)(matrices, targets)
    assert found.success.all()
    assert_allclose(found.x, np.einsum("bij,bj->bi", np.linalg.pinv(matrices), targets), atol=1e-10)


def counted(calls):
    """The identity, noting how many members pass through it."""

    def note(value):
        calls.append(np.size(value))
        return value

    return lambda value: jax.pure_callback(note, value, value, vmap_method="expand_dims")


def test_a_batch_does_not_wait_for_its_slowest_member():
    calls = []

    def count_to(goal):
        def body(count):
            count = counted(calls)(count) + 1
            return Iteration(count, count >= goal, count)

        return iterate(body, jnp.int32(0))[0]

    goals = np.where(np.arange(5000) % 500 == 0, 100, 2)
    assert_array_equal(jax.vmap(count_to)(goals), goals)
    assert sum(calls) < 0.1 * len(goals) * goals.max()


def test_only_members_that_ask_for_a_branch_run_it():
    calls, values = [], jnp.arange(50.0)
    found = jax.vmap(lambda v: when(v % 20 == 0, lambda: -counted(calls)(v), v))(values)
    assert_array_equal(found, np.where(values % 20 == 0, -values, values))
    assert sum(calls) == 3


def test_a_branch_with_constants_inside_a_batched_cond():
    def member(v):
        def inner():
            return when(v > 2, lambda: (v * np.arange(3.0)).sum(), v)

        return jax.lax.cond(v > 0, inner, lambda: -v)

    assert_array_equal(jax.jit(jax.vmap(member))(np.array([-1.0, 1, 3])), [1, 1, 9])


def test_a_solve_inside_a_residual():
    outer = jd.least_squares(lambda a, wanted: root(1.0, a) - wanted, 1.0, 3.0)
    assert_allclose(outer.x, 9, rtol=1e-7)


def test_no_tracer_outlives_its_trace():
    def root(square):
        return jd.least_squares(lambda x, a: x**2 - a, 1.0, square).x

    with jax.checking_leaks():
        slopes = jax.jit(jax.vmap(jax.grad(root)))(jnp.array([4.0, 9.0]))
    np.testing.assert_allclose(slopes, [1 / 4, 1 / 6])
