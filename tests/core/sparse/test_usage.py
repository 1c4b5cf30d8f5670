"""`ResidualBlocks` is a problem like any other, and explains its mistakes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdescent as jd
from jaxdescent.runtime.rows import in_tiles

# Five dose-response curves with one Hill slope. At a dose of zero, autodiff gives 0·∞.
DOSE = np.tile([0, 0.03, 0.1, 0.3, 1, 3, 10], 5)
CURVE = np.repeat(np.arange(5), 7)
HALVES = np.array([0.2, 0.5, 0.7, 1, 2])
START = {"hill": np.ones(1), "halves": np.ones(5)}
INDICES = [("hill", 0), ("halves", CURVE)]


def response(hill, half, row):
    return 1 / (1 + (row["dose"] / half) ** hill) - row["effect"]


def table(hill=0.8):
    return {"dose": DOSE, "effect": 1 / (1 + (DOSE / HALVES[CURVE]) ** hill)}


def difference(a, b, measured):
    return b - a - measured


def test_new_data_compile_nothing_and_are_read_as_they_are_now(compilations):
    frame = pd.DataFrame(table() | {"drug": "a"})
    blocks = jd.ResidualBlocks(response, INDICES, frame)
    first = jd.least_squares(blocks, START)
    assert first.success
    np.testing.assert_allclose(first.x["halves"], HALVES, 1e-6)
    frame["effect"] = table(1.5)["effect"]
    compilations.clear()
    again = [
        jd.least_squares(b, START) for b in (blocks, jd.ResidualBlocks(response, INDICES, frame))
    ]
    assert not compilations
    assert [np.asarray(one.x["hill"])[0] for one in again] == pytest.approx([1.5, 1.5])


def test_a_failed_member_of_a_batch_spoils_no_other_nor_raises():
    ends = [("height", [0, 1, 0]), ("height", [1, 2, 2])]
    blocks = jd.ResidualBlocks(
        difference, ends, np.array([[1, 1, 3.5], [1, np.nan, 1], [1e-25, 0, 0]])
    )
    method = jd.LevenbergMarquardt(linear_solver="sparse_cholesky")
    start = {"height": np.array([0, 0, 0, np.nan], np.float32)}
    with jax.enable_x64(False):
        found = jax.vmap(lambda one: jd.least_squares(one, start, method=method))(blocks)
    assert found.status.tolist() == [jd.Status.CONVERGED, jd.Status.NON_FINITE, jd.Status.STALLED]
    assert found.x["height"].dtype == np.float32
    np.testing.assert_allclose(np.diff(found.x["height"][0]), [1.5, 1.5, np.nan], atol=2e-3)


def test_traced_indices_work_and_one_out_of_range_is_a_failure():
    @jax.jit
    def solve(ends):
        indices = [("height", ends[0]), ("height", ends[1])]
        blocks = jd.ResidualBlocks(difference, indices, [1, 1, 3.5])
        return jd.least_squares(
            blocks, {"height": np.zeros(3)}, fixed={"height": [True, False, False]}
        )

    np.testing.assert_allclose(
        solve(np.array([[0, 1, 0], [1, 2, 2]])).x["height"], [0, 1.5, 3], 1e-6
    )
    assert solve(np.array([[0, 1, 0], [1, 3, 2]])).status == jd.Status.NON_FINITE


def test_progress_reports_each_step_of_the_history():
    seen = []
    solution = jd.least_squares(
        jd.ResidualBlocks(lambda a, y: jnp.exp(a) - y, [("a", [0, 0, 1])], [1, 3, 5]),
        {"a": np.zeros(2)},
        history=True,
        max_steps=40,
        progress=lambda done, total, cost: seen.append((done, total, cost)),
    )
    steps = int(solution.steps)
    assert solution.success and solution.history.x["a"].shape == (41, 2)
    np.testing.assert_allclose(solution.x["a"], np.log([2, 5]), 1e-7)
    assert [one[:2] for one in seen] == [*((k, 40) for k in range(steps)), (steps, steps)]
    assert [one[2] for one in seen] == solution.history.cost[: steps + 1].tolist()


def test_compare_and_newton_at_a_saddle():
    blocks = jd.ResidualBlocks(lambda a, b: (a * b - 1, (a - b) / 4), [("a", 0), ("b", 0)])
    starts = {"a": np.array([[1.3], [0.1]]), "b": np.array([[0.9], [0.12]])}
    found = jd.compare(blocks, starts, methods={"Newton": jd.Newton()}).results["Newton"]
    assert found.status.tolist() == [jd.Status.CONVERGED, jd.Status.NOT_A_MINIMUM]
    np.testing.assert_allclose(found.x["a"], [[1], [0]], atol=1e-6)


def test_covariance_and_derivatives_with_x64_off():
    def first_step(measured):
        blocks = jd.ResidualBlocks(difference, [("h", [0, 1, 0]), ("h", [1, 2, 2])], measured)
        x = jd.least_squares(blocks, {"h": np.zeros(3)}, fixed={"h": 0}).x
        return x["h"][1], jd.covariance(jax.lax.stop_gradient(blocks), {"h": np.zeros(3)}, sigma=1)

    with jax.enable_x64(False):
        gradient, spread = jax.jit(jax.grad(first_step, has_aux=True))(jnp.array([1, 1, 3.5]))
    np.testing.assert_allclose(gradient, np.array([2, -1, 1]) / 3, 1e-5)
    assert spread.rank == 2 and np.isinf(spread.standard_errors["h"]).all()
    np.testing.assert_allclose(spread.matrix["h"], np.full((3, 1, 1), 2 / 9), 1e-5)


def test_tiles_with_unrolled_sums_compute_what_vmap_does():
    def function(matrix, vector):
        products = jnp.einsum("bij,bjk->bki", matrix, matrix.mT[..., :2]), vector @ matrix[0]
        return products, matrix.sum(axis=(0, 2)), jnp.linalg.norm(vector)

    rng = np.random.default_rng(0)
    operands = rng.normal(size=(301, 2, 3, 4)), rng.normal(size=(301, 3))
    found = jax.jit(lambda *given: in_tiles(function, 64, *given))(*operands)
    jax.tree.map(np.testing.assert_allclose, found, jax.jit(jax.vmap(function))(*operands))


def attempt(residual=response, indices=INDICES, args=None, start=START, **options):
    blocks = jd.ResidualBlocks(residual, indices, table() if args is None else args)
    return jd.least_squares(blocks, start, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"indices": [("hill", 0), ("halves", CURVE + 1)]},
            r"indices\[1\].* is 5 in row 28.*5 blocks",
        ),
        ({"indices": [("hill", -1), ("halves", CURVE)]}, "is -1 in row 0"),
        ({"indices": [("hill", 0), ("halves", CURVE * 1.0)]}, "must hold integers"),
        ({"indices": [("hill", [0, 0]), ("halves", CURVE)]}, r"one length.*\[2, 35\]"),
        ({"indices": [("hill", 0), ("half", CURVE)]}, "names 'half'"),
        ({"indices": dict(INDICES)}, "list of pairs"),
        ({"args": table() | {"dose": DOSE[:7]}}, r"args\['dose'\].*\(7,\).*35"),
        ({"args": table() | {"dose": np.ma.masked_equal(DOSE, 0)}}, "masked"),
        ({"residual": lambda hill, half: hill}, "a row of args"),
        ({"start": START | {"hill": 1.0}}, r"x0\['hill'\].*first axis"),
        ({"start": np.ones(6)}, "must be a dict"),
        ({"fixed": {"halves": [7]}}, r"fixed\['halves'\] is 7"),
        ({"fixed": {"halves": np.ones(4, bool)}}, r"mask shaped \(5,\)"),
        ({"bounds": ({"half": 0}, None)}, "bounds names 'half'"),
        ({"retract": lambda x, step: x}, "dict by variable"),
        ({"retract": {"hill": lambda x, step: jnp.ones(2)}}, "must return one block"),
        ({"loss": jd.Huber(1.0, block=2)}, "block=2"),
        ({"jacobian": response}, "custom_jvp"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        attempt(**changes)


def test_data_that_float32_would_ruin_are_refused():
    cubes = jd.ResidualBlocks(lambda a, x: a * x**3 - 2 * x**3, [("a", 0)], np.arange(20) * 100)
    with jax.enable_x64(False), pytest.raises(ValueError, match="int32"):
        jd.least_squares(cubes, {"a": np.ones(1)})


def test_the_options_for_blocks_are_refused_without_them():
    schur = jd.LevenbergMarquardt(linear_solver="schur")
    for options in ({"fixed": {"a": 0}}, {"progress": True}, {"method": schur}):
        with pytest.raises((TypeError, ValueError), match="ResidualBlocks"):
            jd.least_squares(lambda x, _: x, 1.0, **options)
