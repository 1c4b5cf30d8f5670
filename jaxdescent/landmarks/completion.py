"""Where the points that are not labelled probably lie."""

import numpy as np
from jaxtyping import Bool, Complex

from jaxdescent.landmarks.geometry import to_vector

Shapes = Complex[np.ndarray, "photos points"]

_MOST_RANK, _ROUNDS_A_RANK = 8, 5
# A point is hidden, and not just skipped, if the shape explains this share of when it is missing.
_EXPLAINED = 0.3


def normalised(shapes: Shapes) -> Shapes:
    centred = shapes - shapes.mean(axis=-1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=-1, keepdims=True)


def completed(shapes: Shapes) -> Shapes:
    """`shapes` with each NaN filled in by probabilistic PCA (Tipping and Bishop, 1999).

    The components have complex coefficients, so the shapes need no aligning. Three of them span
    every view of a rigid body, and its mirror images.
    """
    known = ~np.isnan(shapes)
    if known.all():
        return shapes
    count = shapes.shape[1]
    centres = np.nanmean(shapes, axis=1, keepdims=True)
    sizes = np.nanstd(shapes, axis=1, keepdims=True)
    filled = values = np.where(known, (shapes - centres) / sizes, 0)
    # Raising the rank by degrees keeps the components from fitting the first, poor guesses.
    for rank in np.repeat(np.arange(np.clip(count // 3, 1, _MOST_RANK)) + 1, _ROUNDS_A_RANK):
        centred = filled - filled.mean(axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(centred.T @ centred.conj() / len(centred))
        noise = max(variances[:-rank].mean(), 1e-4)
        basis = np.c_[axes[:, -rank:], np.ones(count)]
        prior = np.diag(np.r_[noise / np.maximum(variances[-rank:], noise), 0])
        scores = _regressed(values, known, basis, prior)
        # Fitting the components to the labelled points alone is far quicker than waiting for
        # the filled ones to drift there.
        shifts, scores = scores[:, -1:], scores[:, :-1]
        basis = _regressed((values - shifts).T, known.T, scores, noise * np.eye(rank))
        filled = np.where(known, values, scores @ basis.T + shifts)
    return np.where(known, shapes, filled * sizes + centres)


def _regressed(
    values: Shapes, known: np.ndarray, basis: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """The coefficients of each row's known entries, by ridge regression on `basis`."""
    products = (basis.conj()[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    normal = (known @ products).reshape(-1, *prior.shape) + prior
    return np.linalg.solve(normal, ((known * values) @ basis.conj())[..., None])[..., 0]


def hidden_points(shapes: Shapes, aligned: Shapes) -> Bool[np.ndarray, " points"]:
    """The points that are missing in certain views, as the far side of a face is."""
    missing = np.isnan(shapes).astype(float)
    if not missing.any():
        return np.zeros(shapes.shape[1], bool)
    rows = to_vector(aligned)
    scores = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)[0][:, :2]
    design = np.c_[np.ones(len(rows)), scores, scores**2]
    unexplained = (missing - design @ np.linalg.lstsq(design, missing)[0]).var(axis=0)
    return unexplained < (1 - _EXPLAINED) * missing.var(axis=0)
