"""Which entries of a low-rank matrix a pattern of observations leaves free.

Counting is not enough: two groups of columns that share fewer rows than the rank can turn
against each other, however many entries each has. So take random factors, and find a change in
them that moves no observed entry. Whatever it does move is undetermined, and with probability
one nothing else is (Singer and Cucuringu, 2010, test the whole matrix in this way).
"""

import numpy as np
from jaxtyping import Bool, Float, Int

Indices = Int[np.ndarray, "*shape"]
Factors = Float[np.ndarray, "m+n rank"]  # left above right

# Conjugate gradients stop once no observed entry moves by more than the first of these.
_SETTLED, _MOVED = 1e-12, 1e-7


def is_free(
    observed: tuple[Indices, Indices],
    shape: tuple[int, int],
    rank: int,
    asked: tuple[Indices, Indices] | None,
) -> Bool[np.ndarray, "*shape"]:
    """For the entries `asked`, or for all: whether the `observed` ones leave it undetermined."""
    m = shape[0]
    factors, change = np.random.default_rng(0).normal(size=(2, sum(shape), rank))
    change = _unseen_part(factors, change, observed[0], observed[1] + m)
    if asked is None:
        return np.abs(change[:m] @ factors[m:].T + factors[:m] @ change[m:].T) > _MOVED
    rows, columns = np.arange(m)[asked[0]], np.arange(m, len(factors))[asked[1]]
    moved = change[rows] * factors[columns] + factors[rows] * change[columns]
    return np.abs(moved.sum(axis=-1)) > _MOVED


def _unseen_part(factors: Factors, change: Factors, rows: Indices, columns: Indices) -> Factors:
    """`change`, less what moves these entries, by preconditioned conjugate gradients."""
    count, rank = factors.shape
    owners = np.concatenate([rows, columns])
    partners = np.ascontiguousarray(factors[np.concatenate([columns, rows])].T)

    def movement(change: Factors) -> np.ndarray:
        halves = sum(change[:, a][owners] * partners[a] for a in range(rank))
        return np.reshape(halves, (2, -1)).sum(axis=0)

    def gathered(by_owner: np.ndarray) -> Factors:
        return np.stack([np.bincount(owners, by_owner * part, count) for part in partners], axis=1)

    blocks = np.stack([gathered(part) for part in partners], axis=1)
    inverses = np.linalg.inv(blocks + 1e-3 * np.eye(rank))
    moved, direction, energy = movement(change), np.zeros_like(change), np.inf
    for _ in range(100 + 20 * change.size):
        if np.abs(moved).max(initial=0) <= _SETTLED:
            break
        gradient = gathered(np.tile(moved, 2))
        downhill = -np.einsum("iab,ib->ia", inverses, gradient)
        energy, previous = -np.vdot(gradient, downhill), energy
        direction = downhill + energy / previous * direction
        effect = movement(direction)
        distance = energy / (effect @ effect)
        change, moved = change + distance * direction, moved + distance * effect
    return change
