"""The mean of a set of shapes, and what follows from it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex, Int

from jaxdescent.landmarks.geometry import frame_of, frame_of_labelled, procrustes_distance

Mean = Complex[np.ndarray, " points"]

FACE_68 = np.r_[
    16:-1:-1,  # jaw
    26:16:-1,  # brows
    27:31, 35:30:-1,  # nose
    45:41:-1, 47, 46, 39:35:-1, 41, 40,  # eyes
    54:47:-1, 59:54:-1, 64:59:-1, 67:64:-1,  # lips
]  # fmt: skip


def procrustes_mean(shapes: Complex[np.ndarray, "photos points"]) -> Mean:
    """The centred mean of diameter 1, at the shapes' mean roll. NaN points are left out."""
    mean = shapes[np.isnan(shapes).sum(axis=1).argmin()]
    for _ in range(30 if np.isnan(shapes).any() else 8):
        # Until every point has a place, only shapes that share two with the mean can be aligned.
        shared = np.where(np.isnan(mean), np.nan, shapes)
        usable = (~np.isnan(shared)).sum(axis=1) >= 2
        frames = frame_of_labelled(mean, shared[usable])
        aligned = frames.localise(shapes[usable])
        seen = (~np.isnan(aligned)).sum(axis=0)
        mean = np.where(seen, np.nansum(aligned, axis=0) / np.maximum(seen, 1), np.nan)
        mean = mean - np.nanmean(mean)
        roll = np.angle(np.sum(frames.turn / np.abs(frames.turn)))
        mean = mean * np.exp(1j * roll) / (2 * np.nanmax(np.abs(mean)))
    if np.isnan(mean).any():
        raise ValueError(
            f"point {np.isnan(mean).argmax()} is not labelled along with the others in any of "
            "shapes; label it somewhere, or remove it"
        )
    return mean


def mirror_map(
    mirror: str | Sequence[int] | None, mean: Mean, shapes: np.ndarray | None = None
) -> Int[np.ndarray, " points"] | None:
    """The user's point map, checked; or for "auto" the one that the complete `shapes` suggest.

    That is the mean's own if it is clearly symmetric, or else each point itself if the object
    comes in both hands, as wings do.
    """
    if mirror is None:
        return None
    shapes, points = mean[None] if shapes is None else shapes, np.arange(len(mean))
    if isinstance(mirror, str) and mirror == "auto":
        if _has_both_hands(shapes):
            return points
        turned = np.abs(np.angle(frame_of(mean, shapes).turn)) > np.pi / 3
        return _find_mirror_at_any_roll(mean) if turned.mean() > 0.2 else _find_mirror(mean)
    order = np.asarray(mirror)
    if order.dtype.kind not in "iu" or order.shape != points.shape:
        raise ValueError(
            f'mirror must be "auto", None, or the index of the mirror twin of each of the '
            f"{len(mean)} points, not {mirror!r:.60}"
        )
    if (np.sort(order) != points).any() or (order[order] != points).any():
        raise ValueError(
            f"mirror must pair up the points 0 to {len(mean) - 1}: if it takes i to j, then j to i"
        )
    both_hands = (order == points).all() and _has_both_hands(shapes)
    if (misfit := _asymmetry(mean, order)) > 0.15 and not both_hands:
        raise ValueError(
            f"mirror does not fit these shapes: it moves the points of their mean by {misfit:.0%} "
            "of its size; check the order of the points"
        )
    return order


def _asymmetry(mean: Mean, order: np.ndarray) -> float:
    reflected = -mean.conj()[order]
    return float(np.abs(frame_of(reflected, mean).place(reflected) - mean).mean())


def _has_both_hands(shapes: np.ndarray) -> bool:
    """Whether the shapes are of two kinds, each the other's mirror image point for point."""
    hand = shapes[0] - shapes[0].mean()
    for _ in range(3):
        direct, reflected = (procrustes_distance(one, shapes) for one in (hand, hand.conj()))
        hand = procrustes_mean(np.where((reflected < direct)[:, None], shapes.conj(), shapes))
    direct, reflected = (procrustes_distance(one, shapes) for one in (hand, hand.conj()))
    clear = np.abs(np.log((direct + 0.05) / (reflected + 0.05))) > np.log(2)
    rarer = min((clear & (direct < reflected)).sum(), (clear & (direct > reflected)).sum())
    return bool(clear.mean() > 0.8 and rarer >= max(2, 0.02 * len(shapes)))


def _find_mirror_at_any_roll(mean: Mean) -> np.ndarray | None:
    """With no upright to go by, the mean must have one axis only, with points on it and off it."""
    found = (_find_mirror(mean * np.exp(1j * roll)) for roll in np.radians(np.arange(0, 180, 20)))
    orders = {tuple(order) for order in found if order is not None}
    if len(orders) != 1 or len(mean) < 4:
        return None
    order = np.array(orders.pop())
    return order if 0 < (order == np.arange(len(mean))).sum() < len(mean) else None


def _find_mirror(mean: Mean) -> np.ndarray | None:
    # A face's inner lips lie too close together for nearest neighbours to pair them safely.
    if len(mean) == len(FACE_68) and _asymmetry(mean, FACE_68) < 0.05:
        return FACE_68
    best, least = None, 0.02
    for roll in np.radians(np.arange(-10, 10.5, 0.5)):
        upright = mean * np.exp(1j * roll)
        distances = np.abs(upright[:, None] + upright.conj()[None])
        order = distances.argmin(axis=1)
        nearest, second = np.sort(distances, axis=1)[:, :2].T
        paired = (order[order] == np.arange(len(mean))).all() and (2 * nearest < second).all()
        if paired and nearest.mean() < least:
            best, least = order, nearest.mean()
    return best


def spread_points(mean: Mean, count: int, worth: Any = 1.0) -> Int[np.ndarray, " chosen"]:
    """Up to `count` points, each the farthest from those before, for its `worth`."""
    # Points inside an object are better defined than those on its outline, so get more room.
    radius = np.abs(mean) / np.abs(mean).max()
    room = (0.05 + worth) / (1 + 2 * radius**2)
    chosen, gap = [], np.full(len(mean), 1e3)
    for _ in range(min(count, len(mean))):
        chosen.append(int(np.argmax(gap * room)))
        gap = np.minimum(gap, np.abs(mean - mean[chosen[-1]]))
        gap[chosen] = -1
    return np.sort(chosen).astype(np.int32)
