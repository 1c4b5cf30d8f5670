"""Where a region's mean shape starts in a box: once, or on a grid if the labels vary too much."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdescent.landmarks.dataset import Samples
from jaxdescent.landmarks.geometry import Frame, frame_of, frame_of_box
from jaxdescent.landmarks.mean_shape import Mean

# The logarithm of scale, the roll, x and y.
Poses = Float[np.ndarray, "*batch 4"]

# The spacing of a grid of starts, in each of these. A cascade reaches about this far.
SPACING = np.array([0.45, np.pi / 6, 0.3, 0.3])
# A grid is laid where more than this share of the photos are further off than that.
_STRAYS = 0.04
_REACH = np.array([0.45, np.pi / 4, 0.3, 0.3])
_MOST_STARTS = 10_000


class Placements(NamedTuple):
    table: Float[np.ndarray, "starts 4"]  # size, roll, x and y in the frame of a box
    diagonal: bool
    gridded: np.ndarray  # which of the four


def poses_of(frame: Frame) -> Poses:
    parts = (np.log(np.abs(frame.turn)), np.angle(frame.turn), frame.centre.real, frame.centre.imag)
    return np.concatenate(parts, axis=-1)


def frames_of(poses: Poses) -> Frame:
    scale, roll, x, y = np.split(poses, 4, axis=-1)
    return Frame(np.exp(scale + 1j * roll), x + 1j * y)


def find_placements(samples: Samples, mean: Mean) -> Placements:
    """The starts that leave nearly every one of `samples`, which have boxes, within reach."""
    truth = frame_of(mean, samples.complete)

    def in_boxes(diagonal: bool) -> Poses:
        box = frame_of_box(samples.box, diagonal)
        return poses_of(Frame(truth.turn / box.turn, box.localise(truth.centre)))

    diagonal = bool(in_boxes(True)[:, 0].std() < 0.8 * in_boxes(False)[:, 0].std() - 0.01)
    poses = in_boxes(diagonal)
    middle = poses.mean(axis=0) * [1, 0, 1, 1]
    size = np.exp(middle[0])
    units = np.array([1, 1, size, size])
    gridded = (np.abs(poses - middle[None]) > (_REACH * units)[None]).mean(axis=0) > _STRAYS
    steps = SPACING * units
    axes = [_covering(poses[:, k], steps[k]) if gridded[k] else middle[k : k + 1] for k in range(4)]
    if gridded[1]:
        headings = np.unique(np.rint(poses[:, 1] / steps[1]) % 12)
        # An object that is seen at most headings will turn up at the others too.
        axes[1] = steps[1] * (np.arange(12) if len(headings) > 6 else headings)
    if (count := np.prod([len(axis) for axis in axes])) > _MOST_STARTS:
        raise ValueError(
            f"the objects are so small in their boxes, and so scattered, that predict would need "
            f"{count:,} starts; give boxes that are closer round them"
        )
    table = np.array(list(itertools.product(*axes)))
    table[:, 0] = np.exp(table[:, 0])
    return Placements(table, diagonal, gridded)


def _covering(values: np.ndarray, step: float) -> np.ndarray:
    low, high = values.min(), values.max()
    count = int((high - low) / step + 1.5)
    return (low + high) / 2 + step * (np.arange(count) - (count - 1) / 2)


def nearest_offsets(samples: Samples, mean: Mean, placements: Placements) -> Poses:
    """From each true pose to the nearest start in its box; NaN where there is no box."""
    truth = poses_of(frame_of(mean, samples.complete))
    box = frame_of_box(samples.box, placements.diagonal)
    offsets = np.full((len(samples), 4), np.nan)
    size, roll, x, y = placements.table.T
    for row in np.flatnonzero(~np.isnan(samples.box).any(axis=1)):
        side, centre = box.turn[row, 0], box.centre[row, 0]
        start = Frame(
            (side * size * np.exp(1j * roll))[:, None], (centre + side * (x + 1j * y))[:, None]
        )
        gaps = poses_of(start) - truth[row][None]
        gaps[:, 1] = np.angle(np.exp(1j * gaps[:, 1]))
        offsets[row] = gaps[((gaps / SPACING[None]) ** 2).sum(axis=1).argmin()]
    return offsets
