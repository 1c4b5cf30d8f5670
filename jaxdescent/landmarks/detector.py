"""The default face detector: the frontal LBP cascade that ships with scikit-image."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Shaped

from jaxdescent.image.convert import as_picture, to_grey
from jaxdescent.runtime.extras import require

_WINDOW = 24  # The side, in pixels, of the faces that the cascade was trained on.
_SAME_FACE = 0.4  # Windows that overlap by more than this share of their union vote together.
_MIN_VOTES = 5


class _Search(NamedTuple):
    views: tuple[tuple[float, bool], ...]  # Turns in degrees, and whether mirrored.
    scale_step: float
    vote: int  # A sparser search sets off fewer windows, so each counts for more.


# Looking for small faces takes most of the time, so large ones can be sought harder.
_SMALL = _Search(views=((0, False),), scale_step=1.2, vote=2)
_LARGE = _Search(views=((0, False), (0, True), (-20, False), (20, True)), scale_step=1.1, vote=1)


def detect_faces(
    image: Shaped[ArrayLike, "height width *channels"], *, min_size: float | None = None
) -> Float[np.ndarray, "faces 4"]:
    """Find roughly frontal faces. Needs the extra `jaxdescent[vision]`.

    A boosted cascade of multi-block local binary patterns (Liao et al. 2007) scans each level of
    a pyramid. A true face sets off many neighbouring windows, so their number ranks the boxes.
    Faces over a fifth of the image's shorter side are also sought mirrored and turned by 20°.

    Args:
        image: a grey or colour image.
        min_size: the side of the smallest face to look for, in pixels; at least 24. The default
            is a tenth of the image's shorter side, so that the scan takes about the same time at
            any resolution. A smaller one is slower.

    Returns:
        Square boxes (x0, y0, x1, y1), the surest first. There may be none.
    """
    if min_size is not None and not min_size >= _WINDOW:
        raise ValueError(f"min_size must be at least {_WINDOW} pixels, not {min_size}")
    grey = np.nan_to_num(to_grey(image))
    smallest = max(_WINDOW, min(grey.shape) / 10) if min_size is None else min_size
    return _merge(*_scan(np.asarray(grey, dtype=np.float32), smallest))


def whole_photo(image: Shaped[ArrayLike, "height width *channels"]) -> Float[np.ndarray, "1 4"]:
    """The box round all of `image`: the detector for photos that show one object each."""
    height, width, _ = as_picture(image).shape
    return np.array([[0, 0, width, height]]) - 0.5


@functools.cache
def _cascade() -> Any:
    data = require("skimage.data", "vision", "Detecting faces")
    feature = require("skimage.feature", "vision", "Detecting faces")
    return feature.Cascade(data.lbp_frontal_face_cascade_filename())


def _scan(
    grey: Float[np.ndarray, "height width"], size: float
) -> tuple[Float[np.ndarray, "windows 4"], Float[np.ndarray, " windows"]]:
    """Every window of side `size` or more that the cascade accepts, and the weight of its vote."""
    pillow = require("PIL.Image", "vision", "Detecting faces")
    source = pillow.fromarray(grey)
    extent = np.array(source.size)
    windows, weights = [], []
    while size <= extent.min():
        search = _LARGE if size >= extent.min() / 5 else _SMALL
        level_extent = np.rint(extent * _WINDOW / size).astype(int)
        if source.width > 4 * level_extent[0]:  # Spares later levels most of a large photo.
            source = source.resize((2 * level_extent).tolist(), pillow.Resampling.BILINEAR)
        level = source.resize(level_extent.tolist(), pillow.Resampling.BILINEAR)
        for degrees, mirrored in search.views:
            turned = level.rotate(degrees, pillow.Resampling.BICUBIC)
            cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
            offsets = _hits(np.asarray(turned), mirrored) @ [[cos, sin], [-sin, cos]]
            centres = (offsets / level_extent + 0.5) * extent - 0.5
            windows.append(np.concatenate([centres - size / 2, centres + size / 2], axis=1))
            weights += [search.vote] * len(centres)
        size *= search.scale_step
    return np.concatenate([np.empty((0, 4)), *windows]), np.array(weights)


def _hits(level: Float[np.ndarray, "rows columns"], mirrored: bool) -> Float[np.ndarray, "hits 2"]:
    """The centres of the accepted windows at one scale, measured from the centre of `level`."""
    hits = _cascade().detect_multi_scale(
        np.array(level[:, ::-1] if mirrored else level),
        scale_factor=2,
        step_ratio=1,
        min_size=(_WINDOW, _WINDOW),
        max_size=(_WINDOW + 1, _WINDOW + 1),
        min_neighbor_number=1,
        intersection_score_threshold=2,  # Out of reach, so that no windows are merged.
    )
    corners = np.reshape([(hit["c"], hit["r"]) for hit in hits], (-1, 2))
    return (corners + (_WINDOW - np.array([level.shape[::-1]])) / 2) * [-1 if mirrored else 1, 1]


def _merge(
    windows: Float[np.ndarray, "windows 4"], weights: Float[np.ndarray, " windows"]
) -> Float[np.ndarray, "faces 4"]:
    """The mean of each cluster of windows that has enough votes, the one with most first."""
    votes = np.array([weights @ (_overlaps(w, windows)[0] > _SAME_FACE) for w in windows])
    faces, free = [], np.ones(len(windows), dtype=bool)
    for index in np.argsort(-votes, kind="stable"):
        if not free[index]:
            continue
        cluster = free & (_overlaps(windows[index], windows)[0] > _SAME_FACE)
        if weights @ cluster >= _MIN_VOTES:
            faces.append(windows[cluster].mean(axis=0))
            # An eye or a mouth can look like a small face of its own.
            free &= ~cluster & (_overlaps(faces[-1], windows)[1] < 0.5)
    return np.reshape(faces, (-1, 4))


def _overlaps(
    box: Float[np.ndarray, " 4"], others: Float[np.ndarray, "boxes 4"]
) -> tuple[Float[np.ndarray, " boxes"], Float[np.ndarray, " boxes"]]:
    """The area that `box` shares with each other box, over their union and over the smaller."""
    sides = np.minimum(box[2:], others[:, 2:]) - np.maximum(box[:2], others[:, :2])
    shared = np.clip(sides, 0, None).prod(axis=1)
    area, areas = np.prod(box[2:] - box[:2]), np.prod(others[:, 2:] - others[:, :2], axis=1)
    return shared / (area + areas - shared), shared / np.minimum(area, areas)
