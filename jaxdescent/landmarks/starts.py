"""Monte Carlo starts: where a cascade will find itself when it is used."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxdescent.landmarks.dataset import Samples
from jaxdescent.landmarks.geometry import Frame, carried_over, frame_of, unstretched
from jaxdescent.landmarks.mean_shape import Mean
from jaxdescent.landmarks.placements import (
    SPACING,
    Placements,
    frames_of,
    nearest_offsets,
    poses_of,
)

Shapes = Complex[np.ndarray, "samples starts points"]
Random = np.random.Generator

# A photo's own box is kept as the centre of its starts, because where a detector puts it says
# something of the object: a face's box follows the nose. It is moved by this share of the scatter
# of all boxes, and by a floor that prepares the model for boxes of another kind.
_SCATTER_SHARE = 0.5
_FLOOR = 0.045
_TAIL = 0.4
# The share of starts that are centred on the object instead, as those of `refine` are.
_CENTRED = 0.25
_LEAST_SHAKE, _MOST_SHAKE = 0.3, 1.0
_DEFORMATION = 0.5
STRETCH = 0.06


class Estimates(NamedTuple):
    """Each start sees its photo a little stretched, which makes a few photos go further."""

    shapes: Shapes
    stretch: Complex[np.ndarray, "samples starts"]

    def seen(self, shapes: Complex[np.ndarray, "samples points"]) -> Shapes:
        """Where each start sees these points of its photo."""
        return unstretched(shapes[:, None], self.stretch[..., None])


def with_stretch(shapes: Shapes, deviation: float, random: Random) -> Estimates:
    """The first start in each photo, on which errors are measured, is left as it is."""
    stretch = (deviation * random.normal(size=(*shapes.shape[:2], 2))).clip(-0.3, 0.3) @ [1, 1j]
    stretch[:, 0] = 0
    return Estimates(shapes, stretch)


def at_boxes(samples: Samples, mean: Mean, placements: Placements) -> Shapes:
    """The best of the starts that prediction takes from each box."""
    truth = poses_of(frame_of(mean, samples.complete))
    return frames_of(truth + nearest_offsets(samples, mean, placements)).place(mean)[:, None]


def around_boxes(
    samples: Samples, mean: Mean, placements: Placements, count: int, random: Random
) -> Shapes:
    truth, size = poses_of(frame_of(mean, samples.complete)), (len(samples), count)
    offsets = nearest_offsets(samples, mean, placements)
    boxed = np.isfinite(offsets.sum(axis=1))
    known = offsets[boxed] if boxed.any() else random.normal(0, 0.1, (64, 4))
    scatter = np.cov((known * ~placements.gridded[None]).T, bias=True)
    # A photo without a box borrows the offsets of others.
    offsets = np.where(boxed[:, None, None], offsets[:, None], random.choice(known, size))
    # On a grid, the object is as likely to lie at one place between the starts as at another.
    between = random.uniform(-0.55, 0.55, (*size, 4)) * SPACING[None, None]
    offsets = np.where(placements.gridded[None, None], between, offsets)
    offsets = np.where(random.random((*size, 1)) < _CENTRED, 0, offsets)
    covariance = _SCATTER_SHARE**2 * scatter + _FLOOR**2 * np.eye(4)
    jitter = random.multivariate_normal(np.zeros(4), covariance, size, method="cholesky")
    return frames_of(truth[:, None] + offsets + jitter * _tails(size, random)).place(mean)


def after_motion(
    samples: Samples,
    mean: Mean,
    motion: tuple[float, ...],
    carry: float,
    count: int,
    random: Random,
) -> Shapes:
    """Starts from where the object might have been found one frame earlier."""
    scale, shift, roll = motion
    truth, size = frame_of(mean, samples.complete), (len(samples), count)
    moves = random.normal(size=(*size, 4)) * [scale, roll, shift, shift] * _tails(size, random)
    departures = truth.localise(samples.complete) - mean
    # The object also deforms between frames, and the last answer was not exact.
    before = mean + departures[:, None] + _DEFORMATION * random.choice(departures, size)
    return carried_over(mean, frames_of(poses_of(truth)[:, None] + moves).place(before), carry)


def astray(samples: Samples, mean: Mean, count: int, random: Random) -> Shapes:
    """Starts from which a cascade will mostly fail: turned about, or off to one side."""
    size = (len(samples), count, 1)
    turned = random.random(size) < 0.5
    roll = random.uniform(-np.pi, np.pi, size) * np.where(turned, 1, 0.1)
    distance = random.uniform(np.where(turned, 0, 0.2), 0.65)
    centre = distance * np.exp(2j * np.pi * random.random(size))
    turn = np.exp(random.triangular(-0.9, 0, 0.3, size) + 1j * roll)
    return Frame(turn * frame_of(mean, samples.complete).turn[:, None], centre).place(mean)


def at_any_heading(samples: Samples, mean: Mean, count: int, random: Random) -> Shapes:
    poses = random.normal(0, 2 * _FLOOR, (len(samples), count, 4))
    poses[..., 1] = random.uniform(-np.pi, np.pi, poses.shape[:2])
    return frames_of(poses).place(mean)


def shaken(
    samples: Samples, mean: Mean, estimates: Estimates, ratio: float, random: Random
) -> Estimates:
    """Each shape but the first in a photo, with enough of another's error to raise it by `ratio`.

    A stage does better on the photos it was fitted to than it will on new ones. Without this, the
    next stage would be trained on errors that are too small, and too like each photo's own.
    """
    turn = frame_of(mean, estimates.shapes).turn
    errors = np.nan_to_num(estimates.shapes - estimates.seen(samples.truth)) / turn
    others = random.choice(errors[:, 1:].reshape(-1, len(mean)), errors.shape[:2])
    others[:, 0] = 0
    share = np.sqrt(np.clip(ratio**2 - 1, _LEAST_SHAKE**2, _MOST_SHAKE**2))
    return estimates._replace(shapes=estimates.shapes + share * turn * others)


def _tails(size: tuple[int, int], random: Random) -> np.ndarray:
    """Factors of mean square 1, which turn a Gaussian into many small moves and a few large."""
    return np.exp(_TAIL * random.normal(size=(*size, 1)) - _TAIL**2)
