"""Histograms of gradient orientation, on square patches cut at sub-pixel points.

A patch of side n has (n − 1)² gradients, one between each four samples. The patches are the last
axis, so that every step runs along one long row of memory.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.image.sampling import bilinear_in_passes
from jaxdescent.runtime.fusion import apart

Patches = Float[Array, "side side points"]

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
    grid = np.indices((side, side)).reshape(2, 1, -1, 1) - (side - 1) / 2
    down, across = grid.astype(image.dtype)
    offsets = step[:, None, None] * across + step_down[:, None, None] * down
    places = apart(jnp.add, offsets, centres.T[:, None]).reshape(2, -1)
    return bilinear_in_passes(image, places).reshape(side, side, -1)


def sift(
    patches: Patches, cells: int, bins: int, root: int = 2
) -> Float[Array, "bins cells*cells points"]:
    """SIFT-like descriptors (Lowe, 2004): `bins` directions in each of `cells`² cells.

    Each histogram is scaled to sum to 1. Its `root` then stands in for Lowe's clipping
    (Arandjelović and Zisserman, 2012).
    """
    counts = _histograms(patches, cells, bins, signed=True)
    rows = counts.reshape(bins * cells**2, -1)

    def roots(rows: Array, scale: Array) -> Array:
        # The offset keeps the derivative finite at an empty bin.
        shares = rows * scale[None] + 1e-6
        rooted = jnp.sqrt(shares) if root == 2 else jnp.exp(jnp.log(shares) / root)
        return rooted - 1e-6 ** (1 / root)

    totals = jnp.ones(len(rows), rows.dtype) @ rows
    return apart(roots, rows, 1 / (totals + _FAINT)).reshape(counts.shape)


def hog(patches: Patches, cells: int, bins: int) -> Float[Array, "4*bins points blocks"]:
    """HOG descriptors (Dalal and Triggs, 2005), blind to the sign of contrast.

    Each overlapping block of 2 × 2 cells is normalised, clipped at 0.2 and normalised again.
    """
    counts = _histograms(patches, cells, bins, signed=False).transpose(0, 2, 1)
    counts = counts.reshape(bins, -1, cells, cells)
    halves = (slice(None, -1), slice(1, None))
    blocks = jnp.concatenate([counts[:, :, rows, cols] for rows in halves for cols in halves])

    def normalised(blocks: Array, floor: float) -> Array:
        return blocks / jnp.sqrt((blocks**2).sum(axis=0, keepdims=True) + floor**2)

    clipped = jnp.minimum(normalised(blocks, _FAINT / cells**2), 0.2)
    return normalised(clipped, 0.1).reshape(4 * bins, patches.shape[-1], -1)


def _histograms(
    patches: Patches, cells: int, bins: int, signed: bool
) -> Float[Array, "bins cells*cells points"]:
    side, _, count = patches.shape
    width = (2 if signed else 1) * np.pi / bins
    angles = width * np.arange(bins).reshape(bins, 1, 1) - np.pi / 4
    cos, sin = np.cos(angles).astype(patches.dtype), np.sin(angles).astype(patches.dtype)

    def votes(rows: Array) -> Array:
        # Differences along the two diagonals: the gradient, turned by 45° and √2 times as long.
        falling = (rows[1:, count:] - rows[:-1, :-count])[None]
        rising = (rows[1:, :-count] - rows[:-1, count:])[None]
        # A gradient is the sum of two vectors along the nearest bin directions. Their lengths
        # are its votes, which takes no arctangent.
        along, aside = falling * cos + rising * sin, jnp.abs(rising * cos - falling * sin)
        return jnp.maximum((along if signed else jnp.abs(along)) - aside / float(np.tan(width)), 0)

    # Each gradient's share in each cell falls linearly to the next cell's centre.
    position = (np.arange(side - 1) + 0.5) * cells / (side - 1) - 0.5
    shares = np.maximum(0, 1 - np.abs(position[None] - np.arange(cells)[:, None]))
    shares = (shares / shares.sum() / 2**0.25).tolist()

    def pooled(votes: Array) -> Array:
        sums = (sum(w * votes[:, k] for k, w in enumerate(cell) if w) for cell in shares)
        return jnp.stack(list(sums), axis=1)

    down = apart(pooled, apart(votes, patches.reshape(side, -1)))
    return apart(pooled, down.reshape(bins * cells, side - 1, count)).reshape(bins, -1, count)
