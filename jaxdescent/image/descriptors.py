"""Histograms of gradient orientation, on square patches cut at sub-pixel points.

A patch of side n has (n − 1)² gradients, one between each four samples. Patches are kept flat,
so that every step runs along one long row of memory.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.image.sampling import bilinear

Patches = Float[Array, "points side side"]

# Gradients weaker than this, in a picture that runs from 0 to 1, are not amplified to full length.
_FAINT = 2e-3


def cut_patches(
    image: Float[Array, "height width"],
    centres: Float[Array, "points 2"],
    step: Float[Array, " 2"],
    side: int,
) -> Patches:
    """Patches whose rows advance by `step`, an (x, y) that sets both their scale and their turn."""
    across, down = (np.indices((side, side))[::-1] - (side - 1) / 2).reshape(2, -1)
    grid = np.stack([np.ones_like(across), across, down]).astype(image.dtype)
    axes = jnp.array([[step[0], -step[1]], [step[1], step[0]]])
    axes = jnp.broadcast_to(axes[:, None], (2, len(centres), 2))
    x, y = _product(jnp.concatenate([centres.T[:, :, None], axes], axis=2), grid)
    return bilinear(image, x, y).reshape(-1, side, side)


def sift(patches: Patches, cells: int, bins: int) -> Float[Array, "points length"]:
    """SIFT-like descriptors (Lowe, 2004): `bins` directions in each of `cells`² cells.

    Each histogram is scaled to sum to 1. Its cube root then stands in for Lowe's clipping.
    """
    counts = _histograms(patches, cells, bins, signed=True)
    shares = counts / (counts.sum(axis=1, keepdims=True) + _FAINT)
    # The offset keeps the derivative finite at an empty bin.
    return jnp.exp(jnp.log(shares + 1e-6) / 3) - 1e-2


def hog(patches: Patches, cells: int, bins: int) -> Float[Array, "points length"]:
    """HOG descriptors (Dalal and Triggs, 2005), blind to the sign of contrast.

    Each overlapping block of 2 × 2 cells is normalised, clipped at 0.2 and normalised again.
    """
    counts = _histograms(patches, cells, bins, signed=False).reshape(-1, bins, cells, cells)
    halves = (slice(None, -1), slice(1, None))
    blocks = jnp.concatenate([counts[:, :, rows, cols] for rows in halves for cols in halves], 1)

    def normalised(blocks: Array, floor: float) -> Array:
        return blocks / jnp.sqrt((blocks**2).sum(axis=1, keepdims=True) + floor**2)

    clipped = jnp.minimum(normalised(blocks, _FAINT / cells**2), 0.2)
    return normalised(clipped, 0.1).reshape(len(patches), -1)


def _histograms(
    patches: Patches, cells: int, bins: int, signed: bool
) -> Float[Array, "points bins*cells*cells"]:
    count, side, _ = patches.shape
    # Filtering rows by a matrix product also stops XLA from sampling each patch again per bin.
    this, following = (np.eye(side, k=k, dtype=patches.dtype) for k in (0, -1))
    rows = patches.reshape(-1, side)
    slope = _product(rows, (following - this) / 2).reshape(count, 1, -1)
    level = _product(rows, (following + this) / 2).reshape(count, 1, -1)
    gx, gy = slope[..., side:] + slope[..., :-side], level[..., side:] - level[..., :-side]

    # A gradient is the sum of two vectors along the nearest bin directions. Their lengths are
    # its votes, which takes no arctangent.
    width = (2 if signed else 1) * np.pi / bins
    angles = width * np.arange(bins).reshape(1, bins, 1)
    cos, sin = np.cos(angles).astype(patches.dtype), np.sin(angles).astype(patches.dtype)
    along, aside = gx * cos + gy * sin, jnp.abs(gy * cos - gx * sin)
    votes = jnp.maximum((along if signed else jnp.abs(along)) - aside / float(np.tan(width)), 0)
    pooling = _pooling(side, cells).astype(patches.dtype)
    return _product(votes.reshape(count * bins, -1), pooling).reshape(count, -1)


def _pooling(side: int, cells: int) -> Float[np.ndarray, "gradients cells*cells"]:
    """Each gradient's share in each cell, falling linearly to the next cell's centre."""
    position = (np.arange(side - 1) + 0.5) * cells / (side - 1) - 0.5
    shares = np.maximum(0, 1 - np.abs(position[:, None] - np.arange(cells)))
    # The last sample of a row has no neighbour to its right, and so no gradient.
    weights = np.kron(shares, np.pad(shares, ((0, 1), (0, 0))))
    return weights / weights.sum()


_product = functools.partial(jnp.matmul, precision="highest")
