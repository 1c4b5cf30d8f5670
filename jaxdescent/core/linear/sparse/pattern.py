"""Which blocks of the normal equations are not zero, and which solver suits them.

This is the symbolic half of the work. It is done in NumPy, once for each structure.
"""

import dataclasses
import importlib.util
from itertools import combinations, combinations_with_replacement
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdescent.core.linear.dense import Vector
from jaxdescent.runtime.extras import require
from jaxdescent.runtime.inputs import array_module, is_traced

Solver = Literal["schur", "sparse_cholesky", "schur_cg", "cg"]
LinearSolver = Literal["auto", "direct", Solver]
Index = Int[Array | np.ndarray, " rows"]
Parts = list[Float[Array, "count width"]]  # a vector, as one array for each variable

# A reduced matrix up to the first size is always factored densely, and up to the second if it
# is not known to be sparse.
_SMALL_REDUCED, _LARGE_REDUCED = 300, 2500
_MOST_DENSE = 12_000  # 1.2 GB
# Forming the Schur complement takes a product for each pair of blocks that meet in an eliminated
# one. With more of those than this for each coupling, conjugate gradients are cheaper.
_PAIRS_PER_COUPLING, _FEW_PAIRS = 40, 1_000_000
_TILE, _LONGEST_RUN = 8192, 64


@dataclasses.dataclass(frozen=True)
class Variable:
    """Blocks of one size. Arrays that are always indexed alike are one variable, side by side."""

    count: int
    spans: tuple[tuple[int, int], ...]  # each array's offset in a flat step, and its width

    @property
    def width(self) -> int:
        return sum(width for _, width in self.spans)

    @property
    def size(self) -> int:
        return self.count * self.width


class Coupling(NamedTuple):
    """The blocks off the diagonal, between two variables."""

    rows: Index
    columns: Index
    merged: Index | None  # the block that each residual adds to, unless each has its own


class Pairs(NamedTuple):
    """The products that form part of a Schur complement, in runs that add to one block each."""

    left: Int[Array, "tiles runs length"]  # padded with an index past the end
    right: Int[Array, "tiles runs length"]
    target: Int[Array, "tiles runs 2"]


class Pattern(eqx.Module):
    """The structure of a problem. Variables that are to be eliminated come first."""

    variables: tuple[Variable, ...] = eqx.field(static=True)
    touched: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # by each kind of residual
    eliminated: int = eqx.field(static=True)
    solver: Solver = eqx.field(static=True)
    indices: list[list[Index]]
    degrees: list[Int[Array, " count"]]  # how many residual blocks touch each block
    couplings: dict[tuple[int, int], Coupling]
    pairs: dict[tuple[int, int, int], Pairs]

    def split(self, vector: Vector) -> Parts:
        return [
            jnp.hstack([vector[at : at + v.count * w].reshape(-1, w) for at, w in v.spans])
            for v in self.variables
        ]

    def join(self, parts: Parts) -> Vector:
        pieces = {}
        for variable, part in zip(self.variables, parts, strict=True):
            start = 0
            for at, width in variable.spans:
                pieces[at], start = part[:, start : start + width].ravel(), start + width
        return jnp.concatenate([pieces[at] for at in sorted(pieces)])


def meetings(touched: tuple[tuple[int, ...], ...]) -> dict[tuple[int, int], list[tuple]]:
    """For each two variables, where they meet: the kind of residual, and their places in it."""
    found = {}
    for kind, variables in enumerate(touched):
        for s, t in combinations(sorted(range(len(variables)), key=variables.__getitem__), 2):
            found.setdefault((variables[s], variables[t]), []).append((kind, s, t))
    return found


def independent(variables: list[Variable], touched: tuple[tuple[int, ...], ...]) -> list[int]:
    """Large variables no two blocks of which share a residual, so that all can be eliminated."""
    coupled, chosen = meetings(touched), []
    for one in sorted(range(len(variables)), key=lambda one: -variables[one].size):
        if not any((min(one, other), max(one, other)) in coupled for other in [one, *chosen]):
            chosen.append(one)
    return chosen


def analyse(
    variables: tuple[Variable, ...],
    touched: tuple[tuple[int, ...], ...],
    indices: list[list[Index]],
    eliminated: int,
    wanted: str,
) -> Pattern:
    """The pattern for the `wanted` solver: one by name, "auto", or the best "direct" one."""
    xp, known = array_module(indices), not is_traced(indices)
    degrees = [xp.zeros(variable.count, np.int32) for variable in variables]
    for kind, index in zip(touched, indices, strict=True):
        for one, rows in zip(kind, index, strict=True):
            length = {"minlength" if known else "length": variables[one].count}
            degrees[one] = degrees[one] + xp.bincount(rows, **length).astype(np.int32)
    couplings = {}
    for key, terms in meetings(touched).items():
        rows = xp.concatenate([indices[kind][s] for kind, s, _ in terms])
        columns = xp.concatenate([indices[kind][t] for kind, _, t in terms])
        couplings[key] = _merged(rows, columns) if known else Coupling(rows, columns, None)

    solver = _choose(variables, couplings, eliminated, wanted, known)
    if solver in ("cg", "sparse_cholesky") or (solver == "schur" and not known):
        eliminated = 0
    pairs = {}
    for one in range(eliminated if solver == "schur" else 0):
        neighbours = sorted(v for u, v in couplings if u == one)
        for a, b in combinations_with_replacement(neighbours, 2):
            pairs[one, a, b] = _pairs(couplings[one, a], couplings[one, b], variables[one].count)
    return Pattern(variables, touched, eliminated, solver, indices, degrees, couplings, pairs)


def has_cholmod() -> bool:
    return jax.default_backend() == "cpu" and importlib.util.find_spec("sparsax") is not None


def _choose(
    variables: tuple[Variable, ...], couplings: dict, eliminated: int, wanted: Any, known: bool
) -> Solver:
    # Elimination is planned from the values of the indices. Nothing else needs them.
    planned = eliminated if known else 0
    reduced = sum(variable.size for variable in variables[planned:])
    if wanted == "sparse_cholesky":
        require("sparsax", "sparse", 'linear_solver="sparse_cholesky"')
        if not has_cholmod():
            raise ValueError('linear_solver="sparse_cholesky" runs on a CPU only; use "auto"')
    if wanted == "schur" and reduced > _MOST_DENSE:
        raise ValueError(
            f'linear_solver="schur" would factor a dense matrix of {reduced:,} rows; use "auto"'
            + ("" if known else ", or keep the indices out of jit's arguments")
        )
    if wanted not in ("auto", "direct"):
        return wanted

    links = pairs = 0
    for one in range(planned):
        rows = [coupling.rows for (u, _), coupling in couplings.items() if u == one]
        counts = np.bincount(np.concatenate([np.zeros(0, int), *rows])).astype(float)
        links, pairs = links + counts.sum(), pairs + (counts * (counts + 1)).sum() / 2
    affordable = pairs <= max(_PAIRS_PER_COUPLING * links, _FEW_PAIRS)
    # In a graph the blocks that are left meet each other directly, and seldom.
    graph = any(u >= eliminated for u, _ in couplings) and 2 * reduced > sum(
        variable.size for variable in variables[:eliminated]
    )
    largest = _SMALL_REDUCED if graph and has_cholmod() else _LARGE_REDUCED
    if affordable and reduced <= largest:
        return "schur"
    if has_cholmod() and (graph or wanted == "direct"):
        return "sparse_cholesky"
    if wanted == "auto":
        return "schur_cg" if eliminated else "cg"
    if reduced > _MOST_DENSE:
        require("sparsax", "sparse", f"Factoring a sparse matrix of {reduced:,} rows")
        raise ValueError(f"a sparse matrix of {reduced:,} rows can be factored on a CPU only")
    return "schur"


def _merged(rows: np.ndarray, columns: np.ndarray) -> Coupling:
    keys, places = np.unique(rows.astype(np.int64) << 32 | columns, return_inverse=True)
    if len(keys) == len(rows):
        return Coupling(rows, columns, None)
    return Coupling(*(a.astype(np.int32) for a in (keys >> 32, keys & 0xFFFFFFFF, places)))


def _pairs(first: Any, second: Any, count: int) -> Pairs:
    """Each two couplings that share an eliminated block; of a symmetric two, only one."""
    order = np.argsort(second.rows, kind="stable").astype(np.int32)
    counts = np.bincount(second.rows, minlength=count)
    repeats = counts[first.rows]
    left = np.repeat(np.arange(len(repeats), dtype=np.int32), repeats)
    right = order[_ranges((np.cumsum(counts) - counts)[first.rows], repeats)]
    if first is second:
        upper = first.columns[left] <= first.columns[right]
        left, right = left[upper], right[upper]

    keys = first.columns[left].astype(np.int64) << 32 | second.columns[right]
    order = np.argsort(keys, kind="stable")
    keys, sizes = np.unique(keys, return_counts=True)
    length = min(_LONGEST_RUN, 1 << int(np.log2(max(sizes.sum() / max(2 * len(sizes), 1), 1))))
    runs = -(-sizes // length)
    tiles = max(-(-int(runs.sum()) * length // _TILE), 1)
    each = max(-(-int(runs.sum()) // tiles), 1)
    places = _ranges((np.cumsum(runs) - runs) * length, sizes)
    padded = np.full((2, tiles * each * length), np.iinfo(np.int32).max, np.int32)
    padded[:, places] = left[order], right[order]
    target = np.zeros((tiles * each, 2), np.int32)
    target[: runs.sum()] = np.repeat(np.stack([keys >> 32, keys & 0xFFFFFFFF], 1), runs, axis=0)
    # Runs that read the same stretch of the couplings go together, while that is in cache.
    padded = padded.reshape(2, tiles * each, length)
    order = np.argsort(padded[0, :, 0], kind="stable")
    padded, target = np.ascontiguousarray(padded[:, order]), target[order]
    arrays: Any = (*padded.reshape(2, tiles, each, length), target.reshape(tiles, each, 2))
    return Pairs(*arrays)


def _ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """range(start, start + size) for each start and size, end to end."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
