"""When the search stops, on scripted outcomes of its starts."""

import jax
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.lowrank import factorize, restarts


@pytest.mark.parametrize(
    ("costs", "options", "guided", "agreeing"),
    [
        ([1, 1], {}, [0], 2),
        ([1, 1, 1, 1, 1], {"agree": 5}, [0], 5),
        # Two starts at 2 are not enough once 3 has shown that there are several minima.
        ([2, 3, 2, 1, 1, 1, 1], {}, [0, 6], 4),
        # A guided start that holds the best cost is not asked to confirm it.
        ([1, 2, 2, 2, 2, 2, 2], {"restarts": 7}, [0], 1),
        ([3, 2, 2, 1, 2, 2, 2], {"restarts": 7}, [0, 3], 1),
        ([1, 1, 1], {"max_steps": 90}, [0], 3),
        ([1], {"max_steps": 90, "agree": 1}, [0], 1),
        ([np.nan, 1, 1], {}, [0], 2),
        ([2, 1, 1, 1], {"init": np.eye(12, 2), "restarts": 9}, [1], 3),
    ],
)
def test_agreement(monkeypatch, draw, costs, options, guided, agreeing):
    were_guided, least = [], []

    def scripted(data, options, index, is_guided):
        were_guided.extend([index] if is_guided else [])
        cost = np.float64(costs[index])
        steps = options.max_steps % 100  # few, unless the case says otherwise
        status = jd.Status.CONVERGED if cost > 0 else jd.Status.NON_FINITE
        return jd.Solution(np.eye(12, 2), cost, cost, steps, np.int32(status), cost > 0)

    monkeypatch.setattr(restarts, "_from_start", scripted)
    fit = factorize(draw(0)[0], 2, progress=lambda *call: least.append(call[1:]), **options)
    assert (fit.starts, fit.agreeing, were_guided) == (len(costs), agreeing, guided)
    assert least[-1][1] == np.nanmin(least)


def test_a_plain_call_and_a_compiled_one_take_the_same_starts(draw):
    matrix = draw(0)[0]

    def solve(matrix):
        return factorize(matrix, 2, max_steps=2, restarts=5, key=jax.random.key(4))

    plain, traced = solve(matrix), jax.jit(solve)(matrix)
    assert (plain.starts, plain.steps) == (traced.starts, traced.steps)
    np.testing.assert_allclose(plain.left, traced.left, atol=1e-7)
