"""Curve fits for the batch benchmarks: peaks, decays and logistic steps, on a background."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

NOISE = 0.05
BOUNDS = np.array([0, 0, 0.05, 0]), np.array([10.0, 10, 5, 10])  # for one peak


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
    grid = np.linspace(0, 10, points, dtype=dtype)
    cell = 10 / peaks
    centres = cell * rng.uniform(0.3, 0.7, (count, peaks))
    widths = cell * rng.uniform(0.05, 0.15, (count, peaks))
    heights, background = rng.uniform(1, 3, (count, peaks)), rng.uniform(0.2, 1, (count, 1))
    sizes = np.hstack([heights, centres, widths, background])
    # Each peak has a cell of its own, and its position is measured from that cell's edge.
    truth = sizes + np.r_[np.zeros(peaks), cell * np.arange(peaks), np.zeros(peaks + 1)]
    starts = truth + off * sizes * rng.normal(size=truth.shape)

    def model(p, xp=jnp):
        total = p[-1]
        for k in range(peaks):
            total = total + p[k] * xp.exp(-0.5 * ((grid - p[peaks + k]) / p[2 * peaks + k]) ** 2)
        return total

    return _with_data(model, grid, truth, starts, rng)


def make_decays(count, seed=0):
    def model(p, xp=jnp):
        return p[0] * xp.exp(-p[1] * grid) + p[2]

    grid = np.linspace(0, 10, 48)
    return _drawn(model, grid, (1, 0.3, 0.2), (3, 1.5, 1), count, seed)


def make_logistics(count, seed=0):
    def model(p, xp=jnp):
        return p[0] / (1 + xp.exp(p[2] * (p[1] - grid))) + p[3]

    grid = np.linspace(0, 10, 32)
    return _drawn(model, grid, (1, 3, 0.8, 0.2), (3, 7, 2.5, 1), count, seed)


def _drawn(model, grid, low, high, count, seed):
    rng = np.random.default_rng(seed)
    truth = rng.uniform(low, high, (count, len(low)))
    return _with_data(model, grid, truth, truth * rng.normal(1, 0.15, truth.shape), rng)


def _with_data(model, grid, truth, starts, rng):
    data = model(truth.T[..., None], np) + NOISE * rng.normal(size=(len(truth), len(grid)))
    arrays = [array.astype(grid.dtype) for array in (truth, starts, data)]
    return Fits(lambda p, y: model(p) - y, model, grid, *arrays)


def solved(fits, x):
    """The share of fits that are at least as good as the truth."""

    def squares(p):
        p = np.asarray(p, float)
        return np.sum((fits.model(p.T[..., None], np) - fits.data[: len(p)]) ** 2, axis=1)

    with np.errstate(all="ignore"):
        return np.mean(squares(x) <= squares(fits.truth[: len(x)]))
