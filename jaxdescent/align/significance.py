"""A test of an alignment that allows for noise, and for pictures that are mostly blank.

Both pictures are smoothed, and their steepest-descent images are correlated. The statistic is
the least correlation over every motion that the warp allows, so that each part of the answer
must be borne out. It is compared with what a misalignment of about 3 pixels would leave, which
is estimated from the pictures' own autocorrelation. The comparison is Fisher's z-test, on as many
samples as there are independent edges.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.align.scene import Picture, Plane
from jaxdescent.align.warps import Frame, descent_images
from jaxdescent.core.linear.dense import nonzero

SMALLEST_SIDE = 24  # a smaller template has too few independent edges to test
_LEAST_CORRELATION = 0.1
_LIKELY, _SIGNIFICANT = 1.0, 3.0  # in standard errors
# Differences on a grid give even stripes a little energy along them, which both pictures share.
_DISCRETISATION = 0.001
_MOST_SCALES = 3  # Gaussian widths of 1.5, 3.2 and 6.5 pixels

Flag = Bool[Array, ""]
Layers = Float[Array, "3 rows columns"]  # the image, the model, and the share that is seen


class Evidence(NamedTuple):
    consistent: Flag  # the pictures agree at least a little along every motion
    likely: Flag  # they agree better than a misalignment would
    significant: Flag  # and by more than chance


def edge_evidence(
    image: Picture, model: Picture, weights: Plane, parameters: int, every_scale: Flag
) -> Evidence:
    """The evidence at the finest scale, and if `every_scale` at coarser ones until it suffices."""
    frame, seen = Frame(*weights.shape), (weights > 0).astype(image.dtype)
    scales = min(_MOST_SCALES, max(1, (min(frame) // 32).bit_length()))
    x, y = frame.grid(1, image.dtype, margin=-1, xp=np)
    layers = jnp.stack([image.mean(axis=0) * seen, model.mean(axis=0) * seen, seen, weights])
    layers = lax.reduce_window(layers, 0.0, lax.add, (1, 2, 2), (1, 2, 2), "VALID")
    layers, weights = layers[:3], layers[3, 1:-1, 1:-1]

    def test_scale(state: tuple) -> tuple:
        scale, layers, before = state
        layers = _smoothed(layers, 1 << scale, 1 << scales - 1)
        passed = _test(layers, weights, x, y, parameters)
        return scale + 1, layers, before | (passed & ((scale == 0) | (np.arange(3) > 0)))

    def unfinished(state: tuple) -> Flag:
        scale, _, passed = state
        return (scale == 0) | (every_scale & ~passed[2] & (scale < scales))

    start = jnp.int32(0), layers, jnp.zeros(3, bool)
    return Evidence(*lax.while_loop(unfinished, test_scale, start)[2])


def _smoothed(layers: Layers, spacing: Int[Array, ""], most: int) -> Layers:
    """One pass of the à trous filter, (1, 2, 1) with this spacing. The shape stays as it is."""
    for axis in (1, 2):
        padded = jnp.pad(layers, [(most, most) if k == axis else (0, 0) for k in range(3)])
        before, after = (
            lax.dynamic_slice_in_dim(
                padded, most + shift, layers.shape[axis], axis, allow_negative_indices=False
            )
            for shift in (-spacing, spacing)
        )
        layers = 0.5 * layers + 0.25 * (before + after)
    return layers


def _test(
    layers: Layers, weights: Plane, x: np.ndarray, y: np.ndarray, parameters: int
) -> Bool[Array, "3"]:
    """The fields of `Evidence`, at one scale."""
    edges = _weighted_edges(layers, weights)
    energy = jnp.sum(edges[:, 1] ** 2, axis=0)

    # A cell is 2 pixels wide. Squaring a Gaussian autocorrelation takes its lag from 2 to 2.8.
    lagged = jnp.sum(edges[0, :, :-1, 1:] * edges[0, :, :-1, :-1], axis=(1, 2))
    lagged += jnp.sum(edges[1, :, 1:, :-1] * edges[1, :, :-1, :-1], axis=(1, 2))
    autocorrelation = jnp.clip(lagged.min(), 0, 0.999)
    # Kish's effective number of cells, less those that only repeat their neighbours.
    standard_error = jnp.sqrt(jnp.sum(energy**2)) / (2 * (1 - autocorrelation))
    margins = np.array([0, _LIKELY, _SIGNIFICANT], edges.dtype) * standard_error
    required = jnp.tanh(jnp.arctanh(autocorrelation**2) + margins)
    required = jnp.where(np.arange(3) == 0, _LEAST_CORRELATION, required)[:, None, None]

    # The last two pictures have the model's edges, all turned to face along x, or along y.
    length = jnp.sqrt(energy)[None]
    along_x = jnp.concatenate([edges[0], length, 0 * length])
    along_y = jnp.concatenate([edges[1], 0 * length, length])
    rows = descent_images(along_x, along_y, x, y, parameters).reshape(4 * parameters, -1)
    products = (rows @ rows.T).reshape(parameters, 4, parameters, 4)
    shared = products[:, 0, :, 1] + products[:, 1, :, 0]
    shared -= _DISCRETISATION * (products[:, 2, :, 2] + products[:, 3, :, 3])
    total = products[:, 0, :, 0] + products[:, 1, :, 1]
    # The correlation exceeds r for every motion just if shared − r·total is positive definite.
    factors = lax.linalg.cholesky(shared[None] - required * total[None], symmetrize_input=False)
    return factors[:, -1, -1] > 0


def _weighted_edges(layers: Layers, weights: Plane) -> Float[Array, "xy=2 pictures=2 rows columns"]:
    """Each picture's gradient, of unit norm, with strong edges capped and blank parts left out."""
    pictures, filled = layers[:2] / nonzero(layers[2:]), layers[2]
    sides = np.s_[..., 1:-1, 2:], np.s_[..., 1:-1, :-2], np.s_[..., 2:, 1:-1], np.s_[..., :-2, 1:-1]
    right, left, below, above = (pictures[side] for side in sides)
    edges = jnp.stack([right - left, below - above])
    # A filter that is cut off by a border makes the same false edge in both pictures.
    right, left, below, above = (filled[side] for side in sides)
    least = jnp.minimum(jnp.minimum(right, left), jnp.minimum(below, above))
    weights = (weights * (least / nonzero(filled.max())) ** 8)[None]

    def sums(values: Array) -> Array:
        return jnp.sum(weights * values, axis=(1, 2), keepdims=True)

    # In units of a typical edge, where each counts by its energy, so that blank parts do not.
    squares = edges[0] ** 2 + edges[1] ** 2
    mean = nonzero(sums(squares))
    cap = nonzero(mean * sums((squares / mean) ** 2))
    squares /= cap
    either = (squares[0] + squares[1])[None]
    shares = either / (either + 2) / (squares + 1)
    return edges * jnp.sqrt(weights * shares / nonzero(cap * sums(shares * squares)))[None]
