"""Crops as a poor camera would give them: blurred, noisy, or partly covered."""

import dataclasses

import numpy as np

from jaxdescent.landmarks.crops import OBJECT_PIXELS
from jaxdescent.landmarks.dataset import SIDE, Crops, Samples

Random = np.random.Generator

_MOST_BLUR = 3.0  # σ, in pixels of a crop
_MOST_NOISE = 0.35  # σ, over that of the crop


def degraded(samples: Samples, share: float, covered: float, random: Random) -> Samples:
    """`samples` with this `share` of their photos degraded, and of those a share `covered`."""
    photos, photo = np.unique(samples.photo, return_inverse=True)
    crops = {zoom: own[photos] for zoom, own in samples.crops.items()}
    degrade(crops[1], share, covered, random)
    return dataclasses.replace(samples, crops=crops, photo=photo)


def degrade(crops: Crops, share: float, covered: float, random: Random) -> None:
    for index in np.flatnonzero(random.random(len(crops)) < share):
        pixels = crops[index].astype(np.float32)
        if random.random() < covered:
            _cover(pixels, crops[random.integers(len(crops))], random)
        # Motion blurs along one axis more than the other.
        down, across = random.uniform(0, _MOST_BLUR) * random.uniform(0.5, 1, 2)
        pixels = _blur(down) @ pixels @ _blur(across).T
        crops[index] = pixels + _MOST_NOISE * random.random() ** 2 * pixels.std() * noise(random)


def noise(random: Random) -> np.ndarray:
    """Of unit variance, and as coarse as that of a photo which is enlarged up to four times."""
    grain = _blur(random.uniform(0, 2))
    field = grain @ random.standard_normal((SIDE, SIDE), np.float32) @ grain.T
    return field / field.std()


def _blur(sigma: float) -> np.ndarray:
    gaps = np.abs(np.arange(SIDE)[:, None] - np.arange(SIDE))
    taps = np.exp(-0.5 * np.minimum(np.arange(SIDE) / (sigma + 1e-3), 8) ** 2)
    weights = taps.astype(np.float32)[gaps]
    return weights / weights.sum(axis=1, keepdims=True)


def _cover(pixels: np.ndarray, other: np.ndarray, random: Random) -> None:
    """Put a flat band, or one from another photo, over up to two fifths of the object."""
    turned = np.rot90(pixels, int(random.integers(4)))
    first = int(SIDE / 2 + OBJECT_PIXELS * random.uniform(-0.3, 0.4))
    # A band that starts well to one side can run to the edge.
    width = OBJECT_PIXELS * random.uniform(0.15, 0.4 if first < SIDE / 2 + 10 else 1)
    band = np.s_[:, first : first + int(width)]
    flat = pixels.mean() + 2 * pixels.std() * random.uniform(-1, 1)
    turned[band] = flat if random.random() < 0.5 else np.roll(other.T, SIDE // 2, 1)[band]
