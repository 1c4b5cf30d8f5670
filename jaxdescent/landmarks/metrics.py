"""Landmark error, and the curves and scores that summarise it. These run in NumPy."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxdescent.landmarks.inputs import as_numbers

PointGroups = tuple[int | Sequence[int], int | Sequence[int]]

# Two groups of points whose centres lie the named length apart, by number of points.
_SCHEMES: dict[str, dict[int, PointGroups]] = {
    "pupils": {68: (range(36, 42), range(42, 48)), 98: (96, 97)},
    "eye_corners": {68: (36, 45), 98: (60, 72)},
    "face_length": {68: ((21, 22), 57), 98: ((37, 42), 85)},
}


def error(
    predicted: Float[ArrayLike, "*batch points 2"],
    truth: Float[ArrayLike, "*batch points 2"],
    normalize: str | PointGroups | Float[ArrayLike, "*batch"] = "pupils",
    *,
    boxes: Float[ArrayLike, "*batch 4"] | None = None,
    rms: bool = False,
) -> Float[np.ndarray, "*batch"]:
    """The error of each shape, meanᵢ ‖predictedᵢ − truthᵢ‖ / length, as a fraction.

    Points that are NaN or masked in `truth` are left out. A NaN prediction of a labelled point, as
    for a lost frame, makes the error infinite. Where `truth` lacks the points to measure the
    length, the error is NaN, and the other metrics leave that shape out.

    Args:
        predicted: (x, y) points.
        truth: labelled points, of the same shape.
        normalize: the length, measured on `truth`. For the 68 points of 300-W and the 98 of WFLW:
            `"pupils"`, between the centres of the eyes; `"eye_corners"`, between their outer
            corners; or `"face_length"`, from the inner ends of the brows to the lower lip, which
            does not vanish in profile (Xiong and De la Torre 2015, section 4.1). For any object:
            `"box"`, √(width · height); a tuple of two point indices or of two lists of them, for
            the distance between their centres; or the lengths themselves (1 gives pixels).
        boxes: the (x0, y0, x1, y1) that `"box"` measures. By default, the bounds of `truth`.
        rms: whether to take the root mean square of the distances instead of their mean.
    """
    predicted, truth = _as_floats("predicted", predicted), _as_floats("truth", truth)
    if truth.ndim < 2 or truth.shape[-1] != 2 or predicted.shape != truth.shape:
        raise ValueError(
            "predicted and truth must have the same shape, (..., points, 2), "
            f"not {predicted.shape} and {truth.shape}"
        )
    if boxes is not None and not (isinstance(normalize, str) and normalize == "box"):
        raise ValueError('boxes are used only with normalize="box"')
    labelled = np.asarray(np.isfinite(truth).all(axis=-1))
    length = _length(np.where(labelled[..., None], truth, np.nan), normalize, boxes)
    with np.errstate(invalid="ignore", divide="ignore"):
        distances = np.linalg.norm(predicted - truth, axis=-1)
        distances = np.where(labelled, np.where(np.isnan(distances), np.inf, distances), 0)
        power = 2 if rms else 1
        mean = ((distances**power).sum(axis=-1) / labelled.sum(axis=-1)) ** (1 / power)
        return np.where(length > 0, mean / length, np.nan)


def _as_floats(name: str, values: ArrayLike) -> np.ndarray:
    return np.asarray(as_numbers(name, values), np.float64)


def _length(
    truth: np.ndarray, normalize: str | PointGroups | ArrayLike, boxes: ArrayLike | None
) -> np.ndarray:
    batch, count = truth.shape[:-2], truth.shape[-2]
    if isinstance(normalize, tuple):
        return _distance(truth, normalize)
    if not isinstance(normalize, str):
        lengths = _as_floats("normalize", normalize)
        if lengths.shape not in ((), batch) or (lengths <= 0).any():
            raise ValueError(f"normalize must hold positive lengths, of shape () or {batch}")
        return lengths
    if normalize == "box":
        if boxes is None:
            return np.sqrt((np.fmax.reduce(truth, -2) - np.fmin.reduce(truth, -2)).prod(axis=-1))
        corners = _as_floats("boxes", boxes)
        if corners.shape != (*batch, 4) or (corners[..., 2:] < corners[..., :2]).any():
            raise ValueError(f"boxes must have shape {(*batch, 4)}, with x0 ≤ x1 and y0 ≤ y1")
        return np.sqrt((corners[..., 2:] - corners[..., :2]).prod(axis=-1))
    if normalize not in _SCHEMES:
        raise ValueError(f"normalize must be one of {(*_SCHEMES, 'box')}, not {normalize!r}")
    if count not in _SCHEMES[normalize]:
        raise ValueError(
            f"normalize={normalize!r} knows faces of 68 or 98 points, not {count}; "
            "use 'box', or the indices of two points"
        )
    return _distance(truth, _SCHEMES[normalize][count])


def _distance(truth: np.ndarray, groups: PointGroups) -> np.ndarray:
    indices = [np.atleast_1d(group) for group in groups]
    count = truth.shape[-2]
    if len(indices) != 2 or not all(
        group.dtype.kind in "iu" and group.size and -count <= group.min() <= group.max() < count
        for group in indices
    ):
        raise ValueError(f"normalize must name two of the points 0 to {count - 1}, not {groups}")
    first, second = (truth[..., group, :].mean(axis=-2) for group in indices)
    return np.linalg.norm(first - second, axis=-1)


def error_curve(
    errors: Float[ArrayLike, "*batch"], limit: float = 0.08
) -> tuple[Float[np.ndarray, " steps"], Float[np.ndarray, " steps"]]:
    """The cumulative error curve: thresholds from 0 to `limit`, and the share of errors ≤ each.

    The thresholds are the errors themselves, so the curve is exact: it is level between them.
    """
    errors = _sorted(errors, limit)
    thresholds = np.unique(np.concatenate([[0, limit], errors[errors < limit]]))
    return thresholds, np.searchsorted(errors, thresholds, side="right") / len(errors)


def area_under_curve(errors: Float[ArrayLike, "*batch"], limit: float = 0.08) -> float:
    """The area under `error_curve` over `limit`: mean max(0, 1 − error / limit). 1 is perfect."""
    return float(np.maximum(0, 1 - _sorted(errors, limit) / limit).mean())


def failure_rate(errors: Float[ArrayLike, "*batch"], limit: float = 0.08) -> float:
    """The share of errors above `limit`, lost frames included."""
    return float((_sorted(errors, limit) > limit).mean())


def error_histogram(
    errors: Float[ArrayLike, "*batch"], bins: int = 10, limit: float = 0.06
) -> Float[np.ndarray, " bins"]:
    """The cumulative error histogram of Xiong and De la Torre 2015, section 4.1.

    Bin i of 1 … `bins` holds the share of all frames with an error under i · `limit` / `bins`.
    Lost frames (infinite errors) and errors past `limit` join the last bin, which is thus 1.
    The paper's errors are `error(predicted, truth, "face_length", rms=True)`.
    """
    if not isinstance(bins, int | np.integer) or bins < 1:
        raise ValueError(f"bins must be a positive integer, not {bins!r}")
    errors = _sorted(errors, limit)
    below = np.searchsorted(errors, np.arange(1, bins) * limit / bins, side="left")
    return np.append(below / len(errors), 1.0)


def histogram_score(
    errors: Float[ArrayLike, "*batch"], bins: int = 10, limit: float = 0.06
) -> float:
    """The mean of `error_histogram`: 1 / `bins` if no frame is tracked, and 1 at best."""
    return float(error_histogram(errors, bins, limit).mean())


def _sorted(errors: ArrayLike, limit: float) -> Float[np.ndarray, " measured"]:
    if not 0 < limit < np.inf:
        raise ValueError(f"limit must be a positive number, not {limit}")
    values = _as_floats("errors", errors).ravel()
    values = np.sort(values[~np.isnan(values)])
    if not len(values):
        raise ValueError("errors is empty, or holds only NaN")
    if values[0] < 0:
        raise ValueError(f"errors cannot be negative, but one is {values[0]}")
    return values
