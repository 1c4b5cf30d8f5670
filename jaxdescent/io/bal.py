"""Bundle adjustments in the format of "Bundle Adjustment in the Large" (Agarwal et al., 2010)."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdescent.io.files import PathLike
from jaxdescent.io.number_streams import as_indices, parse_floats, place_of, read_numeric_text

_CHUNK = 2**22  # Characters to split at a time, since a list of words takes ten times their size.
_SPACE = re.compile(r"\s")


class BundleAdjustment(NamedTuple):
    """Cameras, points, and where the cameras saw the points.

    A camera projects X as P = R·X + t, p = −P[:2] / P[2], pixel = f·(1 + k₁|p|² + k₂|p|⁴)·p.

    Attributes:
        cameras: a rotation vector, t, f, k₁ and k₂ for each camera.
        points: positions in the world.
        camera_indices: the camera of each observation.
        point_indices: the point of each observation.
        pixels: as in the file: (x, y) from the centre of the image, with y upwards.
    """

    cameras: Float[np.ndarray, "cameras 9"]
    points: Float[np.ndarray, "points 3"]
    camera_indices: Int[np.ndarray, " observations"]
    point_indices: Int[np.ndarray, " observations"]
    pixels: Float[np.ndarray, "observations 2"]


def read_bal(path: PathLike) -> BundleAdjustment:
    """Read a BAL problem, plain or compressed with gzip, bzip2 or xz.

    Raises:
        ValueError: naming the file, line and cause, if the file is broken or too large.
    """
    path = Path(path)
    text = read_numeric_text(path)
    values = _numbers(text, path)

    def where(index: int) -> str:
        return place_of(text, path, index)

    if len(values) < 3 or (values[:3] < 1).any() or (values[:3] % 1).any():
        raise ValueError(
            f"{where(0)}: a BAL file starts with its numbers of cameras, points and observations"
        )
    n_cameras, n_points, n_observations = (int(count) for count in values[:3])
    sizes = [3, 4 * n_observations, 9 * n_cameras, 3 * n_points]
    if sum(sizes) != len(values):
        problem = "the file ends early" if sum(sizes) > len(values) else "the file goes on"
        raise ValueError(
            f"{where(min(sum(sizes), len(values) - 1))}: {problem}; {n_cameras:,} cameras, "
            f"{n_points:,} points and {n_observations:,} observations take {sum(sizes):,} numbers, "
            f"and it has {len(values):,}"
        )
    _, seen, cameras, points = np.split(values, np.cumsum(sizes[:-1]))
    seen = seen.reshape(-1, 4)
    return BundleAdjustment(
        cameras.reshape(-1, 9).copy(),
        points.reshape(-1, 3).copy(),
        as_indices(seen[:, 0], n_cameras, "camera", lambda row: where(3 + 4 * row)),
        as_indices(seen[:, 1], n_points, "point", lambda row: where(4 + 4 * row)),
        seen[:, 2:].copy(),
    )


def _numbers(text: str, path: Path) -> Float[np.ndarray, " numbers"]:
    parts, start, count = [np.empty(0)], 0, 0
    while start < len(text):
        end = gap.end() if (gap := _SPACE.search(text, start + _CHUNK)) else len(text)
        words = text[start:end].split()
        parts.append(parse_floats(words, lambda i, before=count: place_of(text, path, before + i)))
        start, count = end, count + len(words)
    return np.concatenate(parts)
