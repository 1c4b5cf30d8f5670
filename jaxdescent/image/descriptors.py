"""Histograms of gradient orientation, on square patches cut at sub-pixel points.

A patch of side n has (n − 1)² gradients, one between each four samples. Patches are kept flat,
so that every step runs along one long row of memory.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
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
    step_down: Float[Array, " 2"] | None = None,
) -> Patches:
    """Patches whose rows advance by `step`, an (x, y) that sets both their scale and their turn.

    Their columns advance by `step_down`, which by default is at a right angle to it.
    """
    step_down = jnp.stack([-step[1], step[0]]) if step_down is None else step_down
    grid = np.indices((side, side)).reshape(2, 1, -1) - (side - 1) / 2
    down, across = grid.astype(image.dtype)

    def sample(centres: Array, step: Array, step_down: Array) -> Array:
        x = centres[:, :1] + (step[0] * across + step_down[0] * down)
        y = centres[:, 1:] + (step[1] * across + step_down[1] * down)
        return bilinear(image, x, y)

    return apart(sample, centres, step, step_down).reshape(-1, side, side)


def apart(function: Callable[..., Array], *arguments: Array) -> Array:
    """`function(*arguments)`, with the arguments and the result each computed just once.

    On a CPU, XLA fuses gathers with the code around them, and then repeats them for every use, at
    up to ten times the cost. It drops a plain barrier before fusing, but keeps a branch.
    """
    result = jax.eval_shape(function, *arguments)

    def in_branch(*arguments: Array) -> Array:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, function, lambda *_: jnp.zeros_like(result), *arguments)

    return lax.platform_dependent(*arguments, cpu=in_branch, default=function)


def sift(patches: Patches, cells: int, bins: int) -> Float[Array, "bins points cells*cells"]:
    """SIFT-like descriptors (Lowe, 2004): `bins` directions in each of `cells`² cells.

    Each histogram is scaled to sum to 1. Its cube root then stands in for Lowe's clipping.
    """
    counts = _histograms(patches, cells, bins, signed=True)
    shares = counts * (1 / (counts.sum(axis=0).sum(axis=1) + _FAINT))[None, :, None]
    # The offset keeps the derivative finite at an empty bin.
    return jnp.exp(jnp.log(shares + 1e-6) / 3) - 1e-2


def hog(patches: Patches, cells: int, bins: int) -> Float[Array, "4*bins points blocks"]:
    """HOG descriptors (Dalal and Triggs, 2005), blind to the sign of contrast.

    Each overlapping block of 2 × 2 cells is normalised, clipped at 0.2 and normalised again.
    """
    counts = _histograms(patches, cells, bins, signed=False).reshape(bins, -1, cells, cells)
    halves = (slice(None, -1), slice(1, None))
    blocks = jnp.concatenate([counts[:, :, rows, cols] for rows in halves for cols in halves])

    def normalised(blocks: Array, floor: float) -> Array:
        return blocks / jnp.sqrt((blocks**2).sum(axis=0, keepdims=True) + floor**2)

    clipped = jnp.minimum(normalised(blocks, _FAINT / cells**2), 0.2)
    return normalised(clipped, 0.1).reshape(4 * bins, len(patches), -1)


def _histograms(
    patches: Patches, cells: int, bins: int, signed: bool
) -> Float[Array, "bins points cells*cells"]:
    count, side, _ = patches.shape
    flat, length = patches.reshape(1, count, -1), side * (side - 1) - 1
    # Differences along the two diagonals: the gradient, turned by 45° and √2 times as long.
    falling = flat[..., side + 1 :] - flat[..., :length]
    rising = flat[..., side : side + length] - flat[..., 1 : length + 1]

    # A gradient is the sum of two vectors along the nearest bin directions. Their lengths are
    # its votes, which takes no arctangent.
    width = (2 if signed else 1) * np.pi / bins
    angles = width * np.arange(bins).reshape(bins, 1, 1) - np.pi / 4
    cos, sin = np.cos(angles).astype(patches.dtype), np.sin(angles).astype(patches.dtype)
    along, aside = falling * cos + rising * sin, jnp.abs(rising * cos - falling * sin)
    votes = jnp.maximum((along if signed else jnp.abs(along)) - aside / float(np.tan(width)), 0)
    pooling = (_pooling(side, cells)[:length] / np.sqrt(2)).astype(patches.dtype)
    counts = jnp.matmul(votes.reshape(-1, length), pooling, precision="highest")
    return counts.reshape(bins, count, -1)


def _pooling(side: int, cells: int) -> Float[np.ndarray, "gradients cells*cells"]:
    """Each gradient's share in each cell, falling linearly to the next cell's centre."""
    position = (np.arange(side - 1) + 0.5) * cells / (side - 1) - 0.5
    shares = np.maximum(0, 1 - np.abs(position[:, None] - np.arange(cells)))
    # The last sample of a row has no neighbour to its right, and so no gradient.
    weights = np.kron(shares, np.pad(shares, ((0, 1), (0, 0))))
    return weights / weights.sum()
