"""`vmap`, past one core and past memory."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxdescent.runtime.checks import check_count, check_function
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import as_array, is_traced
from jaxdescent.runtime.members import count_members, store_chunk
from jaxdescent.runtime.sharding import collect, flat_mesh, map_members, round_up, spread
from jaxdescent.runtime.snapshots import snapshot_of
from jaxdescent.runtime.threads import count_cores, in_threads
from jaxdescent.runtime.tracing import Closed

# True, for a bar, is turned into a function at the edge of the package.
Progress = bool | Callable[[int, int], object] | None

_CHUNK_BYTES = 32 * 2**20
_MOST_PER_DEVICE = 10_000
# Many chunks keep every core busy to the end, but each costs a call.
_CHUNKS_PER_CORE, _FEWEST_PER_CHUNK = 16, 64
_LAPACK = frozenset(
    ("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "qr")
    + ("schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve")
)


def batch(
    function: Callable,
    *batched: PyTree,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    cores: int | None = None,
    progress: Progress = None,
) -> PyTree:
    """What `jax.vmap(function)(*batched)` gives, computed a chunk at a time, as NumPy arrays.

    Args:
        function: Any solve, aligner or predictor, for one problem. It is compiled once.
        batched: Pytrees of arrays whose first axis runs over the problems. Each array is read
            by slices, so it may be a memory map or an HDF5 data set.
        mesh: Devices that share each chunk. If it spans processes, each makes the same call,
            and each gets the whole result.
        chunk_size: How many problems one call solves. By default, up to 32 MiB of input.
        cores: How many chunks run at once. By default one for each core of a CPU, without a mesh.
            A function that calls LAPACK gets half the cores, and its own threads use the rest.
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
    first = jax.tree.map(lambda leaf: _rows(leaf, 0, 1, 1)[0, ...], batched)
    closed = snapshot_of("function", function, *first)
    cores = count_workers(cores, mesh, closed.program.operations)
    if chunk_size is None:
        each = sum(leaf.nbytes for leaf in jax.tree.leaves(first))
        chunk_size = default_chunk_size(count, each, cores) * round_up(1, mesh)
    check_count("chunk_size", chunk_size, 1)
    size, results = round_up(min(chunk_size, count), mesh), None

    def solve(start: int) -> PyTree:
        chunk = jax.tree.map(lambda leaf: _rows(leaf, start, count, size), batched)
        return collect(_run(closed, spread(chunk, mesh), mesh), mesh)

    for start, chunk in in_threads(solve, range(0, count, size), cores):
        results = store_chunk(results, chunk, start, count)
        if callable(progress):
            progress(min(start + size, count), count)
    return results


def count_workers(
    cores: int | None, mesh: Mesh | None = None, operations: Collection[str] = ()
) -> int:
    """How many chunks of a program with these `operations` to run at once."""
    # LAPACK on a batch waits for XLA's threads, so it hangs if callers hold all of them.
    most = max(count_cores() // 2, 1) if _LAPACK.intersection(operations) else None
    if cores is None:
        return most or count_cores() if mesh is None and jax.default_backend() == "cpu" else 1
    check_count("cores", cores, 1)
    if mesh is not None and cores > 1:
        raise ValueError("a mesh shares each chunk among its devices; pass cores or mesh, not both")
    return min(int(cores), most or int(cores))


def default_chunk_size(count: int, member_bytes: int, cores: int) -> int:
    """A size that fits in memory, and divides `count` with little left over."""
    most = int(np.clip(_CHUNK_BYTES // max(member_bytes, 1), 1, _MOST_PER_DEVICE))
    if cores > 1:
        share = max(-(-count // (cores * _CHUNKS_PER_CORE)), _FEWEST_PER_CHUNK)
        most = min(most, share, -(-count // cores))
    return -(-count // -(-count // most))


def _rows(array: Any, start: int, count: int, size: int) -> np.ndarray | jax.Array:
    """`size` rows from `start`. A short last chunk repeats its own rows, to keep one shape."""
    rows = getattr(array, "iloc", array)[start : min(start + size, count)]
    if not isinstance(rows, jax.Array):
        rows = as_array("batched", rows)
    elif not jax.numpy.issubdtype(rows.dtype, jax.dtypes.prng_key):
        rows = np.asarray(rows)
    return rows if len(rows) == size else rows[np.arange(size) % len(rows)]


@compiled
def _run(function: Closed, chunk: tuple, mesh: Mesh | None) -> PyTree:
    return map_members(lambda member, function: function(*member), chunk, function, mesh)
