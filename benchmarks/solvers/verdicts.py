"""Counts false successes on random fits, in random units, with offsets and in both float widths.

Each CONVERGED is checked in NumPy's float64, with a complex-step Jacobian: every column must be at
right angles to the residual, as far as the solve's own float width can tell.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from benchmarks import common

GRID = np.linspace(0, 10, 24)
# Each is a shape of (t − location) and a rate, which is then scaled and raised by a background.
SHAPES = {
    "peak": lambda t, rate, xp: xp.exp(-((t * rate) ** 2) / 2),
    "logistic": lambda t, rate, xp: (1 + xp.tanh(t * rate)) / 2,
    "wave": lambda t, rate, xp: xp.sin(t * rate),
    "lorentzian": lambda t, rate, xp: 1 / (1 + (t * rate) ** 2),
    "softplus": lambda t, rate, xp: xp.log(1 + xp.exp(t * rate)),
}


class Fits(NamedTuple):
    start: np.ndarray  # height, location, rate, background
    t: np.ndarray
    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def model(shape, p, t, xp=jnp):
    return p[0] * SHAPES[shape](t - p[1], p[2], xp) + p[3]


def draw(shape, count, dtype, seed):
    rng = np.random.default_rng(seed)
    decades, offsets = (12, 4) if dtype == np.float32 else (40, 10)

    def sometimes(low, high, otherwise):
        drawn = 10 ** rng.uniform(low, high, (count, 1))
        return np.where(rng.random((count, 1)) < 0.6, drawn, otherwise)

    truth = rng.uniform((1, 3, 0.5, -1), (3, 7, 1.5, 1), (count, 4))
    noise = sometimes(-4, -0.5, 0) * rng.normal(size=(count, len(GRID)))
    y = model(shape, truth.T[..., None], GRID, np) + noise
    start = truth + rng.choice([0.05, 0.3, 2], (count, 1)) * rng.normal(size=truth.shape)
    start[:, 3] *= rng.random(count) < 0.7
    reach = np.where(rng.random((count, 1)) < 0.5, rng.uniform(0.2, 4, (2, count, 4)), np.inf)

    time, size = sometimes(-decades, decades, 1), sometimes(-2 * decades, 2 * decades, 1)
    origin = sometimes(0, offsets, 0)
    units, shift = np.hstack([size, time, 1 / time, size]), origin * [0, 1, 0, 0]
    start, lower, upper = ((p + shift) * units for p in (start, start - reach[0], start + reach[1]))
    return Fits(*(a.astype(dtype) for a in (start, (GRID + origin) * time, y * size, lower, upper)))


def solve(shape, fit, bounded=True, container=tuple):
    def residual(p, data):
        t, y = data if isinstance(data, tuple) else (data["t"], data["y"])
        return model(shape, p, t) - y

    data = (fit.t, fit.y) if container is tuple else container({"t": fit.t, "y": fit.y})
    bounds = (fit.lower, fit.upper) if bounded else None
    return jd.least_squares(residual, fit.start, data, bounds=bounds)


def is_stationary(shape, fits, x, bounded=True):
    """For each member: is it an exact fit, or else a point with no slope that is no plateau?"""
    eps = np.finfo(x.dtype).eps
    p, t, y = (np.asarray(a, float) for a in (x, fits.t, fits.y))
    with np.errstate(all="ignore"):
        r = model(shape, p.T[..., None], t, np) - y
        h = 1e-30 * np.maximum(np.abs(fits.start.astype(float)), np.abs(fits.start[:, :1]))
        h[:, 1:3] = 1e-30 * np.abs(fits.start[:, 1:3].astype(float))
        probes = [p + 1j * h * axis for axis in np.eye(4)]
        slopes = (
            np.stack([model(shape, q.T[..., None], t, np).imag for q in probes], 1) / h[..., None]
        )
        columns, length = np.linalg.norm(slopes, axis=2), np.linalg.norm(r, axis=1, keepdims=True)
        pull = np.einsum("bnm,bm->bn", slopes, r) / columns
    terms = np.linalg.norm(columns * p, axis=1) + np.linalg.norm(y, axis=1)
    rounding = 50 * eps * terms[:, None]
    level = np.abs(pull) <= (1e-2 if eps > 1e-10 else 1e-3) * length + rounding
    if bounded:
        level |= ((x <= fits.lower) & (pull > 0)) | ((x >= fits.upper) & (pull < 0))
    return level.all(axis=1) | (length <= rounding)[:, 0]


def trial(shape, count, dtype, bounded, seed=0):
    """The solutions, and which of them are false successes."""
    fits = draw(shape, count, dtype, seed)
    with jax.enable_x64(dtype == np.float64):
        found = jax.tree.map(np.asarray, jax.vmap(lambda one: solve(shape, one, bounded))(fits))
    return found, found.success & ~is_stationary(shape, fits, found.x, bounded)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    rows = []
    for dtype in (np.float32, np.float64):
        for bounded in (True,) if flags.quick else (False, True):
            shapes, count = (["peak"], 100) if flags.quick else (SHAPES, 5000)
            runs = [trial(shape, count, dtype, bounded, flags.seed) for shape in shapes]
            success = np.concatenate([found.success for found, _ in runs])
            false = sum(wrong.sum() for _, wrong in runs)
            rows.append([dtype.__name__, bounded, len(success), f"{success.mean():.1%}", false])
    common.print_table(["Type", "Bounds", "Solves", "Converged", "False successes"], rows)


if __name__ == "__main__":
    main()
