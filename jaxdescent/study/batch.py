"""`vmap`, past one core and past memory."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxdescent.core.checks import check_count, check_function, is_traced
from jaxdescent.core.members import count_members, store_chunk
from jaxdescent.core.sharding import collect, flat_mesh, map_members, round_up, spread
from jaxdescent.core.tracing import compiled
from jaxdescent.study.progress import Progress, reporting

_CHUNK_BYTES = 32 * 2**20
_MOST_PER_DEVICE = 10_000


def batch(
    function: Callable,
    *batched: PyTree,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: Progress = None,
) -> PyTree:
    """What `jax.vmap(function)(*batched)` gives, computed a chunk at a time, as NumPy arrays.

    Args:
        function: Any solve, aligner or predictor, for one problem. It is compiled once.
        batched: Pytrees of arrays whose first axis runs over the problems. Each array is read
            by slices, so it may be a memory map or an HDF5 data set.
        mesh: Devices that share each chunk. If it spans processes, each makes the same call,
            and each gets the whole result.
        chunk_size: How many problems are in flight. By default, up to 32 MiB of input.
        progress: True for a progress bar, or a function `(done, total)`.

    >>> def root(square):
    ...     return jd.least_squares(lambda x, a: x**2 - a, 1.0, square).x
    >>> jd.batch(root, np.array([4.0, 9.0, 16.0]), chunk_size=2).round(4).tolist()
    [2.0, 3.0, 4.0]
    """
    check_function("function", function, "of one problem", optional=False)
    if is_traced(batched):
        raise TypeError("jd.batch compiles its own chunks; under jit or grad, use jax.vmap")
    count, mesh = count_members("batched", batched), flat_mesh(mesh)
    if chunk_size is None:
        each = sum(_rows(leaf, 0, 1, 1).nbytes for leaf in jax.tree.leaves(batched))
        chunk_size = int(np.clip(_CHUNK_BYTES // each, 1, _MOST_PER_DEVICE * round_up(1, mesh)))
    check_count("chunk_size", chunk_size, 1)
    size, results = round_up(min(chunk_size, count), mesh), None

    def launch(start: int) -> PyTree:
        chunk = jax.tree.map(lambda leaf: _rows(leaf, start, count, size), batched)
        return _run(function, spread(chunk, mesh), mesh)

    with reporting(progress, count) as report:
        running = launch(0)
        for start in range(0, count, size):
            stop = min(start + size, count)
            # The devices work on the next chunk while this one is copied out.
            finished, running = running, launch(stop) if stop < count else None
            results = store_chunk(results, collect(finished, mesh), start, count)
            report(stop)
    return results


def _rows(array: PyTree, start: int, count: int, size: int) -> np.ndarray | jax.Array:
    """`size` rows from `start`. A short last chunk repeats its own rows, to keep one shape."""
    rows = array[start : min(start + size, count)]
    if not (isinstance(rows, jax.Array) and jax.numpy.issubdtype(rows.dtype, jax.dtypes.prng_key)):
        rows = np.asarray(rows)
    return rows if len(rows) == size else rows[np.arange(size) % len(rows)]


@compiled
def _run(function: Callable, chunk: tuple, mesh: Mesh | None) -> PyTree:
    return map_members(lambda member, function: function(*member), chunk, function, mesh)
