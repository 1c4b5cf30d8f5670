import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd

SQUARES = np.arange(1.0, 24)


def test_uneven_chunks_equal_vmap_and_compile_once():
    traces, calls = [], []

    def solve(start, data):
        traces.append(None)
        return jd.least_squares(lambda x, a: x**2 - a, start, data["square"])

    inputs = (np.ones(23), {"square": SQUARES})
    found = jd.batch(solve, *inputs, chunk_size=10, progress=lambda *a: calls.append(a))
    assert calls == [(10, 23), (20, 23), (23, 23)] and len(traces) == 1
    assert isinstance(found.x, np.ndarray) and "23 of 23: Converged" in found.message
    chex.assert_trees_all_close(found, jax.vmap(solve)(*inputs), atol=1e-12)


def test_a_memory_map_with_a_progress_bar(tmp_path, capsys):
    np.save(tmp_path / "a.npy", SQUARES)
    found = jd.batch(jax.numpy.sqrt, np.load(tmp_path / "a.npy", mmap_mode="r"), progress=True)
    assert_allclose(found, np.sqrt(SQUARES))
    assert "23/23" in capsys.readouterr().err


def test_random_keys():
    keys = jax.random.split(jax.random.key(0), 5)
    assert_allclose(
        jd.batch(jax.random.normal, keys, chunk_size=2), jax.vmap(jax.random.normal)(keys)
    )


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ((SQUARES, SQUARES[1:]), {}, "of one length"),
        ((SQUARES, 1.0), {}, "leading axis"),
        ((SQUARES, SQUARES), {"chunk_size": 0}, "chunk_size"),
        ((SQUARES, SQUARES), {"mesh": 2}, "mesh must be"),
        ((SQUARES, SQUARES), {"progress": "yes"}, "progress must be"),
    ],
)
def test_mistakes_are_named(inputs, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.batch(jax.numpy.add, *inputs, **options)
