"""Monte Carlo starts: where a cascade will find itself when it is used."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxdescent.landmarks.dataset import Views
from jaxdescent.landmarks.geometry import Frame, carried_over, frame_of, frame_of_labelled
from jaxdescent.landmarks.mean_shape import Mean

Shapes = Complex[np.ndarray, "views starts points"]
# The logarithm of scale, the roll, x and y.
Poses = Float[np.ndarray, "*batch 4"]

# A photo's own box is kept as the centre of its starts, because where a detector puts it says
# something of the object: a face's box follows the nose. It is moved by this share of the scatter
# of all boxes, and by a floor that prepares the model for boxes of another kind.
_SCATTER_SHARE = 0.5
_FLOOR = 0.045
_TAIL = 0.4
# The share of starts that are centred on the object instead, as those of `refine` are.
_CENTRED = 0.25
_SHAKE = 0.4
_DEFORMATION = 0.5


class Estimates(NamedTuple):
    shapes: Shapes
    previous: Shapes  # in the frame before, for Global SDM


def placement(views: Views, mean: Mean) -> Float[np.ndarray, " 3"]:
    """The size, x and y of the mean shape in a box's frame, on average."""
    truth = frame_of_labelled(mean, views.truth)
    size = np.exp(np.nanmean(np.log(np.abs(truth.turn) / views.box.turn)))
    with np.errstate(invalid="ignore"):
        centre = np.nanmean(views.box.localise(truth.centre))
    return np.array([size, centre.real, centre.imag])


def at_boxes(views: Views, mean: Mean, place: np.ndarray) -> Estimates:
    """The one start that prediction takes from each box."""
    shapes = views.box.place(place[0] * mean + complex(*place[1:]))[:, None]
    return Estimates(shapes, shapes)


def around_boxes(
    views: Views, mean: Mean, place: np.ndarray, count: int, random: np.random.Generator
) -> Estimates:
    truth = _poses(frame_of_labelled(mean, views.truth))
    offsets = _poses(frame_of(mean, at_boxes(views, mean, place).shapes[:, 0])) - truth
    boxed = np.isfinite(offsets.sum(axis=1))
    scatter = np.cov(offsets[boxed].T, bias=True)
    size = (len(views), count)
    # A photo without a box borrows the offsets of others.
    borrowed = random.choice(offsets[boxed], size)
    offsets = np.where(boxed[:, None, None], offsets[:, None], borrowed)
    offsets = np.where(random.random((*size, 1)) < _CENTRED, 0, offsets)
    covariance = _SCATTER_SHARE**2 * scatter + _FLOOR**2 * np.eye(4)
    jitter = random.multivariate_normal(np.zeros(4), covariance, size, method="cholesky")
    shapes = _frames(truth[:, None] + offsets + jitter * _tails(size, random)).place(mean)
    return Estimates(shapes, shapes)


def after_motion(
    views: Views,
    mean: Mean,
    motion: tuple[float, ...],
    carry: float,
    count: int,
    random: np.random.Generator,
) -> Estimates:
    """Starts from where the object might have been found one frame earlier."""
    scale, shift, roll = motion
    truth, size = frame_of_labelled(mean, views.truth), (len(views), count)
    moves = random.normal(size=(*size, 4)) * [scale, roll, shift, shift] * _tails(size, random)
    departures = np.nan_to_num(truth.localise(views.truth) - mean)
    # The object also deforms between frames, and the last answer was not exact.
    before = mean + departures[:, None] + _DEFORMATION * random.choice(departures, size)
    previous = _frames(_poses(truth)[:, None] + moves).place(before)
    return Estimates(carried_over(mean, previous, carry), previous)


def astray(views: Views, mean: Mean, count: int, random: np.random.Generator) -> Shapes:
    """Starts from which a cascade will mostly fail."""
    size = (len(views), count, 1)
    roll = random.uniform(-np.pi, np.pi, size) * random.choice([0.1, 1], size)
    centre = random.uniform(0.2, 0.65, size) * np.exp(2j * np.pi * random.random(size))
    return Frame(np.exp(random.uniform(-0.9, 0.3, size) + 1j * roll), centre).place(mean)


def shaken(views: Views, mean: Mean, shapes: Shapes, random: np.random.Generator) -> Shapes:
    """`shapes`, each with a share of another's error added.

    A stage does better on the photos it was fitted to than it will on new ones. Without this, the
    next stage would be trained on errors that are too small, and too like each photo's own.
    """
    turn = frame_of(mean, shapes).turn
    errors = np.nan_to_num(shapes - views.truth[:, None]) / turn
    others = random.permutation(errors.reshape(-1, len(mean))).reshape(errors.shape)
    return shapes + _SHAKE * turn * others


def _tails(size: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    """Factors of mean square 1, which turn a Gaussian into many small moves and a few large."""
    return np.exp(_TAIL * random.normal(size=(*size, 1)) - _TAIL**2)


def _poses(frame: Frame) -> Poses:
    parts = (np.log(np.abs(frame.turn)), np.angle(frame.turn), frame.centre.real, frame.centre.imag)
    return np.concatenate(parts, axis=-1)


def _frames(poses: Poses) -> Frame:
    scale, roll, x, y = np.split(poses, 4, axis=-1)
    return Frame(np.exp(scale + 1j * roll), x + 1j * y)
