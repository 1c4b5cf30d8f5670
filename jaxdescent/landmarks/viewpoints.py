"""Grouping shapes by view, where one mean shape and one map cannot serve them all.

These are the regions of Global SDM (Xiong and De la Torre, 2015), which splits along the leading
components of the shapes. Here k-means sets the borders, and each region has a mean of its own.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxdescent.landmarks.completion import Shapes, normalised
from jaxdescent.landmarks.geometry import mirrored, procrustes_distance, to_vector
from jaxdescent.landmarks.mean_shape import Mean, procrustes_mean

Means = Complex[np.ndarray, "views points"]

# One mean serves shapes that are within this Procrustes distance of it, at the root mean square.
_SERVED = 0.2
_MOST_VIEWS, _FEWEST_SHAPES = 5, 30
# A region also trains on shapes up to this share of the way to its neighbour's mean.
_REACH = 0.75


class Viewpoint(NamedTuple):
    mean: Mean
    members: Bool[np.ndarray, " shapes"]
    twinned: bool  # whether its mirror image is another view, which it serves too


def single_view(shapes: Shapes) -> Viewpoint:
    return Viewpoint(procrustes_mean(shapes), np.ones(len(shapes), bool), False)


def find_views(shapes: Shapes, order: np.ndarray | None, fewest: int = 1) -> list[Viewpoint]:
    """As few views as serve the complete `shapes`, the commonest first.

    With an `order`, the second half of the shapes are the mirror images of the first.
    """
    unit = normalised(shapes)
    means = normalised(procrustes_mean(shapes)[None])
    spread = _spread(means, unit)
    for count in range(2, _MOST_VIEWS + 1):
        if spread < _SERVED and len(means) >= fewest:
            break
        trial = _k_means(unit, count)
        sizes = np.bincount(_distances(trial, unit).argmin(axis=0), minlength=count)
        # Each region has fewer photos to learn from, so with few the gain must be great.
        gain, enough = spread / max(_spread(trial, unit), 1e-6), sizes.min() >= _FEWEST_SHAPES
        wanted = len(means) < fewest <= count and sizes.min() >= 4 * _FEWEST_SHAPES
        if wanted or (spread >= _SERVED and sizes.min() >= 4 and gain > (1.15 if enough else 2)):
            means, spread = trial, _spread(trial, unit)
    return _as_viewpoints(shapes, means, order) if len(means) > 1 else [single_view(shapes)]


def members_of(mean: Mean, others: Means, shapes: Shapes) -> Bool[np.ndarray, " shapes"]:
    """The shapes that are nearest to `mean`, or not much nearer to another."""
    own = procrustes_distance(mean, shapes)[None] ** 2
    gaps = procrustes_distance(mean, others)[:, None] ** 2
    return (own - _distances(others, shapes) ** 2 <= (2 * _REACH - 1) * gaps).all(axis=0)


def _as_viewpoints(shapes: Shapes, means: Means, order: np.ndarray | None) -> list[Viewpoint]:
    nearest = _distances(means, shapes).argmin(axis=0)
    twins = np.arange(len(means)) if order is None else _twins(means, order)
    views = []
    for index in np.argsort(-np.bincount(nearest, minlength=len(means)), kind="stable"):
        if twins[index] >= index:
            mean, others = procrustes_mean(shapes[nearest == index]), np.delete(means, index, 0)
            members = members_of(mean, others, shapes)
            views.append(Viewpoint(mean, members, bool(twins[index] != index)))
    return views


def _twins(means: Means, order: np.ndarray) -> np.ndarray:
    """The mean that each becomes in a mirror, or else itself."""
    twins, own = _distances(means, mirrored(means, order)).argmin(axis=0), np.arange(len(means))
    return np.where(twins[twins] == own, twins, own)


def _distances(means: Means, shapes: Shapes) -> Float[np.ndarray, "views shapes"]:
    return np.stack([procrustes_distance(mean, shapes) for mean in means])


def _spread(means: Means, shapes: Shapes) -> float:
    return float(np.sqrt((_distances(means, shapes).min(axis=0) ** 2).mean()))


def _k_means(unit: Shapes, count: int) -> Means:
    """Lloyd's algorithm on Procrustes distances, from equal slices along the leading component."""
    centre = _leading(unit)
    aligned = unit * np.exp(-1j * np.angle(unit @ centre.conj()))[:, None]
    rows = to_vector(aligned)
    rows -= rows.mean(axis=0)
    scores = rows @ np.linalg.eigh(rows.T @ rows)[1][:, -1]
    nearest = scores.argsort().argsort() * count // len(unit)
    means = np.tile(centre, (count, 1))
    for _ in range(30):
        for index in np.unique(nearest):
            means[index] = _leading(unit[nearest == index])
        before, nearest = nearest, _distances(means, unit).argmin(axis=0)
        if (before == nearest).all():
            break
    return means


def _leading(unit: Shapes) -> Mean:
    """The full Procrustes mean of centred shapes of unit length (Kent, 1994)."""
    return np.linalg.eigh(unit.T @ unit.conj())[1][:, -1]
