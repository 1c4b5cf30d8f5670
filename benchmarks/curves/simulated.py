"""Simulated batches with several minima, from fields that the real sets do not cover."""

import jax.numpy as jnp
import numpy as np

from benchmarks.curves.datasets import Dataset

INF = np.inf


def ivim(b, s0, fraction, slow, fast, *, xp=jnp):
    return s0 * (fraction * xp.exp(-b * fast) + (1 - fraction) * xp.exp(-b * slow))


def ringing(t, amplitude, frequency, phase, decay, offset, *, xp=jnp):
    return amplitude * xp.exp(-t / decay) * xp.cos(2 * np.pi * frequency * t + phase) + offset


def two_peaks(x, height1, centre1, width1, height2, centre2, width2, base, *, xp=jnp):
    first = height1 * xp.exp(-0.5 * ((x - centre1) / width1) ** 2)
    return first + height2 * xp.exp(-0.5 * ((x - centre2) / width2) ** 2) + base


def look_locker(t, a, b, t1, *, xp=jnp):
    return xp.abs(a - b * xp.exp(-t / t1))


def resonance(hertz, level, contrast, centre, width, *, xp=jnp):
    return level * (1 - contrast / (1 + ((hertz - centre) / width) ** 2))


def diffusion_correlation(lag, molecules, dwell, triplet, relaxation, *, xp=jnp):
    blinking = 1 + triplet / (1 - triplet) * xp.exp(-lag / relaxation)
    return blinking / (molecules * (1 + lag / dwell) * xp.sqrt(1 + lag / (25 * dwell)))


def water_and_fat(te, water, fat, rate, *, xp=jnp):
    beat = xp.cos(2 * np.pi * 434 * te)
    return xp.sqrt(water**2 + fat**2 + 2 * water * fat * beat + 1e-6) * xp.exp(-rate * te)


# model, x, the ranges of the truth, noise, bounds
_FAMILIES = (
    (
        ivim,
        np.array([0, 10, 20, 40, 80, 110, 140, 170, 200, 300, 400, 500, 600, 800, 1000.0]),
        [(500, 1500), (0.02, 0.4), (5e-4, 2e-3), (0.01, 0.1)],
        25,
        [(0, INF), (0, 1), (0, 0.005), (0.005, 0.5)],
    ),
    (
        ringing,
        np.linspace(0, 2e-6, 100),
        [(0.5, 1), (1e6, 2e7), (-3, 3), (3e-7, 3e-6), (-1, 1)],
        0.1,
        [(0, INF), (0, 2.4e7), (-2 * np.pi, 2 * np.pi), (1e-8, 1e-4), (-INF, INF)],
    ),
    (
        two_peaks,
        np.linspace(1000, 1100, 80),
        [(1, 3), (1010, 1090), (2, 6)] * 2 + [(0, 1)],
        0.1,
        [(0, INF), (1000, 1100), (1, 20)] * 2 + [(-INF, INF)],
    ),
    (
        look_locker,
        np.array([100, 180, 260, 1100, 1180, 1260, 2100, 2180, 3100, 4100, 5100.0]),
        [(280, 320), (520, 600), (200, 1800)],
        8,
        [(0, 2000), (0, 4000), (10, 5000)],
    ),
    (
        resonance,
        np.linspace(2.8e9, 2.94e9, 70),
        [(9e4, 1.1e5), (0.01, 0.04), (2.81e9, 2.93e9), (2e6, 6e6)],
        400,
        [(0, INF), (0, 1), (2.8e9, 2.94e9), (5e5, 5e7)],
    ),
    (
        diffusion_correlation,
        np.geomspace(2e-7, 1, 60),
        [(1, 10), (1e-4, 5e-3), (0.05, 0.3), (1e-6, 1e-5)],
        0.004,
        [(0.01, 1000), (1e-6, 1), (0, 0.9), (1e-7, 1e-3)],
    ),
    (
        water_and_fat,
        1.1e-3 + 0.9e-3 * np.arange(8),
        [(300, 1000), (0, 400), (20, 400)],
        10,
        [(0, 5000), (0, 5000), (0, 2000)],
    ),
)
NAMES = [family[0].__name__ for family in _FAMILIES]


def simulate(name, count, seed=0):
    """A data set whose one fixed start is the middle of the ranges that the truth is drawn from."""
    model, x, ranges, noise, bounds = _FAMILIES[NAMES.index(name)]
    rng, (low, high) = np.random.default_rng(seed), np.transpose(ranges)
    truth = rng.uniform(low, high, (count, len(low)))
    y = model(x, *truth.T[..., None], xp=np) + rng.normal(0, noise, (count, len(x)))
    y = np.abs(y) if model in (look_locker, water_and_fat) else y  # magnitude images
    start = low + (high - low) * np.linspace(0.4, 0.6, len(low))  # no two peaks alike
    return Dataset(model, x, y, tuple(start), tuple(zip(*bounds, strict=True)))
