"""`learn`: a cascade that is trained on simulated warps of the template alone."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxdescent import sdm
from jaxdescent.align.aligner import Aligner
from jaxdescent.align.guess import REACH, Guess, Thumbnail, difference, retract
from jaxdescent.align.preparation import prepare
from jaxdescent.align.scene import View, as_grey
from jaxdescent.align.warps import GENERATORS, PARAMETERS, Frame, Matrix
from jaxdescent.image.pyramid import halve
from jaxdescent.runtime import checks

_MOST_FEATURES = 800
_SCENES = 128
_RIDGE = 1.0
_DIFFERENCES = {n: functools.partial(difference, count=n) for n in PARAMETERS.values()}


def learn(
    template: Any,
    *,
    key: PRNGKeyArray,
    warp: str = "affine",
    spread: float | None = None,
    samples: int = 10000,
    stages: int = 6,
    progress: Callable[[sdm.Cascade], object] | None = None,
    **options: Any,
) -> Aligner:
    """Make an aligner that begins with learned steps, and so converges from further away.

    The template is set in random surroundings and warped at random, and a cascade learns to undo
    the warps (Xiong and De la Torre, 2013), with one set of maps for each quadrant of the shift
    (2015). The inverse compositional algorithm then polishes the cascade's best answer.

    Args:
        key: Seeds the simulation.
        spread: About how many pixels the template's corners will start from their true places;
            by default a fifth of its size.
        samples: How many warps to simulate.
        stages: How many steps the cascade takes.
        progress: Called after each stage with the cascade so far.
        options: Those of `prepare`, for the polish.
    """
    checks.check_count("samples", samples, 100)
    if spread is not None:
        checks.check_number("spread", spread, ends="()")
    rng = np.random.default_rng(checks.seed_of(key))
    aligner = prepare(template, warp=warp, **options)
    checks.check_untraced(aligner)
    if not aligner._determined:
        raise ValueError(
            f"template has too little texture to fix a {warp} warp, so nothing can be learned"
        )

    picture, weights = np.asarray(aligner._finest.template), np.asarray(aligner._finest.weights)
    frame, dtype, level = Frame(*weights.shape), picture.dtype, 0
    picture = as_grey(picture)[0]
    while level == 0 or (picture.size > _MOST_FEATURES and min(picture.shape) >= 6):
        (picture, weights), level = halve(picture, weights), level + 1
    parts = *frame.grid(level, dtype, xp=np), picture, weights
    thumbnail = Thumbnail(*jax.device_put(parts))

    margin = round(2 * REACH * frame.radius / 2**level)
    scenes = _scenes(rng, np.asarray(picture), np.asarray(weights), margin).astype(dtype)
    size = 0.2 * (frame.height * frame.width) ** 0.5 if spread is None else float(spread)
    starts = _starts(rng, samples, PARAMETERS[warp], size, frame).astype(dtype)
    shared = jax.device_put((thumbnail, scenes, frame.to_pixels(level, margin).astype(dtype)))
    cascade = sdm.fit(
        _simulated_residual,
        starts,
        np.broadcast_to(np.eye(3, dtype=dtype), starts.shape),
        (rng.integers(_SCENES, size=samples, dtype=np.int32), shared),
        stages=stages,
        ridge=_RIDGE,
        partition=sdm.ParameterSigns((0, 1)),
        in_axes=(0, None),
        retract=retract,
        difference=_DIFFERENCES[PARAMETERS[warp]],
        chunk_size=1024,
        progress=progress,
    )
    return dataclasses.replace(aligner, _guess=Guess(thumbnail, cascade, level))


def _simulated_residual(matrix: Matrix, args: tuple[Int[Array, ""], tuple]) -> Array:
    index, (thumbnail, scenes, to_pixels) = args
    # The scenes are read as one tall picture, so that none is copied for each sample. A warp
    # that strays past its own scene meets the clutter of the next.
    _, height, width = scenes.shape
    lowered = to_pixels.at[1, 2].add((index * height).astype(to_pixels.dtype))
    return thumbnail.residual(matrix, View(scenes.reshape(1, -1, width), lowered))


def _scenes(
    rng: np.random.Generator, picture: np.ndarray, weights: np.ndarray, margin: int
) -> Float[np.ndarray, "scenes height width"]:
    """The template amid surroundings that begin like its border, and drift away from it."""
    mean = np.average(picture, weights=weights)
    contrast = np.average((picture - mean) ** 2, weights=weights) ** 0.5
    picture = np.where(weights > 0, picture, mean)
    cover = np.pad(weights / weights.max(), margin)
    rows, columns = (
        np.maximum(np.abs(np.arange(n) - (n - 1) / 2) - (n / 2 - margin), 0) for n in cover.shape
    )
    distance = np.hypot(rows[:, None], columns[None]) / max(picture.shape)
    distance[np.pad(weights == 0, margin)] = np.inf
    frequency = np.hypot(
        np.fft.fftfreq(cover.shape[0])[:, None], np.fft.rfftfreq(cover.shape[1])[None]
    )

    def scene(mode: Any) -> np.ndarray:
        # As in photographs, amplitude falls with frequency.
        spectrum = np.fft.rfft2(rng.normal(size=cover.shape)) / (frequency + 0.02) ** 1.5
        clutter = np.fft.irfft2(spectrum, cover.shape)
        clutter = mean + contrast * rng.uniform(0.3, 1.5) * clutter / clutter.std()
        likeness = np.exp(-distance / rng.uniform(0.05, 0.5))
        around = likeness * np.pad(picture, margin, mode) + (1 - likeness) * clutter
        noise = 0.05 * contrast * rng.normal(size=cover.shape)
        return cover * np.pad(picture, margin) + (1 - cover) * around + noise

    return np.stack([scene(("edge", "symmetric")[k % 2]) for k in range(_SCENES)])


def _starts(
    rng: np.random.Generator, samples: int, count: int, spread: float, frame: Frame
) -> Float[np.ndarray, "samples 3 3"]:
    """The inverses of warps that move the template's corners by about `spread` pixels."""
    sizes = np.array([0.75, 0.75, 0.5, 0.5, 0.5, 0.5, 0.3, 0.3])[:count] * spread / frame.radius
    parameters = rng.normal(size=(samples, count)) * sizes * rng.uniform(0.3, 1.3, (samples, 1))
    if count == PARAMETERS["euclidean"]:
        angles = parameters[:, 2:]
        parameters = np.hstack([parameters[:, :2], np.sin(angles), np.cos(angles) - 1])
    while True:
        warps = np.eye(3) + np.tensordot(parameters, GENERATORS[: parameters.shape[1]], 1)
        squashed = np.linalg.eigvalsh(warps[:, :2, :2] + warps[:, :2, :2].mT)[:, 0] < 0.7
        folded = (squashed & (count > 3)) | (np.abs(warps[:, 2, :2]).sum(axis=1) > 0.5)
        folded |= np.abs(np.sum(warps[:, 2, :2] * warps[:, :2, 2], axis=1)) > 0.2
        if not folded.any():
            inverses = np.linalg.inv(warps)
            return inverses / np.maximum(np.abs(inverses[:, 2:, 2:]), 0.1)
        parameters[folded, 2:] *= 0.8
