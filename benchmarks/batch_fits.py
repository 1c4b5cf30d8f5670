"""Curve fits for the batch benchmarks: Gaussian peaks on a constant background."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

NOISE = 0.05


class Fits(NamedTuple):
    residual: Callable
    model: Callable  # model(p, xp), for NumPy or jax.numpy
    grid: np.ndarray
    truth: np.ndarray
    starts: np.ndarray
    data: np.ndarray


def make(count, peaks=1, points=64, dtype=np.float64, off=0.15, seed=0):
    """`count` fits of 3·peaks + 1 parameters, each started `off` (one σ) from its truth."""
    rng = np.random.default_rng(seed)
    grid = np.linspace(-5, 5, points, dtype=dtype)
    spacing = 10 / peaks
    centres = -5 + spacing * (np.arange(peaks) + 0.5 + rng.uniform(-0.2, 0.2, (count, peaks)))
    widths = spacing * rng.uniform(0.05, 0.15, (count, peaks))
    heights, background = rng.uniform(1, 3, (count, peaks)), rng.uniform(0.2, 1, (count, 1))
    truth = np.hstack([heights, centres, widths, background])
    # A position has no size of its own, so its error is a share of the room that the peak has.
    sizes = np.hstack([heights, np.full_like(centres, spacing / 4), widths, background])
    starts = truth + off * sizes * rng.normal(size=truth.shape)

    def model(p, xp=jnp):
        total = p[-1]
        for k in range(peaks):
            total = total + p[k] * xp.exp(-0.5 * ((grid - p[peaks + k]) / p[2 * peaks + k]) ** 2)
        return total

    data = model(truth.T[..., None], np) + NOISE * rng.normal(size=(count, points))
    arrays = [array.astype(dtype) for array in (truth, starts, data)]
    return Fits(lambda p, y: model(p) - y, model, grid, *arrays)


def solved(fits, x):
    """The share of fits that are at least as good as the truth."""

    def squares(p):
        p = np.asarray(p, float)
        return np.sum((fits.model(p.T[..., None], np) - fits.data[: len(p)]) ** 2, axis=1)

    with np.errstate(all="ignore"):
        return np.mean(squares(x) <= squares(fits.truth[: len(x)]))
