"""A test of an alignment that allows for noise, and for pictures that are mostly blank.

Both pictures are smoothed, and their steepest-descent images are correlated. The statistic is
the least correlation over every motion that the warp allows, so that each part of the answer
must be borne out. It is compared with what a misalignment of about 3 pixels would leave, which
is estimated from the pictures' own autocorrelation. The comparison is Fisher's z-test, on as many
samples as there are independent edges. The edges must also be spread widely enough to fix the
template's corners.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.align.scene import Picture, Plane
from jaxdescent.align.warps import GENERATORS, Frame
from jaxdescent.core.linear.dense import nonzero, solve_definite
from jaxdescent.runtime.trees import in_one_pass

SMALLEST_SIDE = 24  # a smaller template has too few independent edges to test
_LEAST_CORRELATION = 0.3
_LIKELY, _SIGNIFICANT = 1.0, 3.0  # in standard errors
# The corners' standard error in pixels, were the noise that of the smoothed edges alone. Their
# true error is about ten times that.
_LARGEST_ERROR = 0.27
# Differences on a grid give even stripes a little energy along them, which both pictures share.
_DISCRETISATION = 0.001
_MOST_SCALES = 3  # Gaussian widths of 1.5, 3.2 and 6.5 pixels

Flag = Bool[Array, ""]
# Pictures are binned 2 × 2 and flattened, with blank cells between their rows: XLA unrolls the
# short rows of a 2-D array, which takes seconds to compile.
Cells = Float[Array, " cells"]
Layers = Float[Array, "3 cells"]  # the image, the model, and the share that is seen
Edges = Float[Array, "xy=2 pictures=2 inner_cells"]


class Evidence(NamedTuple):
    consistent: Flag  # the pictures agree at least a little along every motion
    likely: Flag  # they agree better than a misalignment would
    significant: Flag  # and by more than chance


def edge_evidence(
    image: Picture, model: Picture, weights: Plane, parameters: int, every_scale: Flag, sharp: Flag
) -> Evidence:
    """The evidence at the finest scale, and if `every_scale` at coarser ones until it suffices.

    The test of the corners is for matches that only smoothing shows, so a `sharp` one is spared it.
    """
    frame, seen = Frame(*weights.shape), (weights > 0).astype(image.dtype)
    scales = min(_MOST_SCALES, max(1, (min(frame) // 32).bit_length()))
    gap, (rows, columns) = 1 << scales - 1, (side // 2 for side in frame)
    width = columns + gap

    planes = image.mean(axis=0) * seen, model.mean(axis=0) * seen, seen
    layers = jnp.stack([_binned(plane, gap) for plane in planes])
    weights = _binned(weights, gap)[width:-width]
    real = jnp.tile(np.arange(width) < columns, rows)
    x, y = frame.grid(1, image.dtype, xp=np)
    corners = np.meshgrid(x[0, [0, -1]], y[[0, -1], 0])
    grid = jnp.tile(np.pad(x[0], (0, gap)), rows - 2), jnp.broadcast_to(y[1:-1], (rows - 2, width))
    grid = lax.optimization_barrier([part.ravel() for part in grid])

    def test_scale(state: tuple) -> tuple:
        scale, layers, before = state
        for step in (1, width):
            layers = jnp.where(real[None], _smoothed(layers, step << scale, step * gap), 0)
        edges = _weighted_edges(lax.optimization_barrier(layers), weights, width)
        passed = _test(edges, width, grid, [part.ravel() for part in corners], parameters)
        passed = passed[:3] & (passed[3] | sharp | (np.arange(3) < 2))
        return scale + 1, layers, before | (passed & ((scale == 0) | (np.arange(3) > 0)))

    def unfinished(state: tuple) -> Flag:
        scale, _, passed = state
        return (scale == 0) | (every_scale & ~passed[2] & (scale < scales))

    start = jnp.int32(0), layers, jnp.zeros(3, bool)
    return Evidence(*lax.while_loop(unfinished, test_scale, start)[2])


def tensor_terms(first: Array, second: Array) -> list[Array]:
    """The xx, xy and yy entries of the symmetric product of two gradients."""
    mixed = (first[0] * second[1] + first[1] * second[0]) / 2
    return [first[0] * second[0], mixed, first[1] * second[1]]


def _binned(plane: Plane, gap: int) -> Cells:
    rows, columns = (side // 2 for side in plane.shape)
    pairs = plane[: 2 * rows, : 2 * columns].reshape(rows, 2, columns, 2)
    return jnp.pad(pairs.sum(axis=(1, 3)), [(0, 0), (0, gap)]).ravel()


def _smoothed(layers: Layers, spacing: Int[Array, ""], most: int) -> Layers:
    """One pass of the à trous filter: (1, 2, 1), at this spacing."""
    padded = lax.optimization_barrier(jnp.pad(layers, [(0, 0), (most, most)]))
    before, after = (
        lax.dynamic_slice_in_dim(
            padded, most + shift, layers.shape[1], 1, allow_negative_indices=False
        )
        for shift in (-spacing, spacing)
    )
    return 0.5 * layers + 0.25 * (before + after)


def _test(edges: Edges, width: int, grid: list, corners: list, parameters: int) -> Bool[Array, "4"]:
    """The fields of `Evidence` at one scale, and whether the edges fix the corners."""
    image, model = edges[:, 0], edges[:, 1]
    products, energy = tensor_terms(image, model), model[0] ** 2 + model[1] ** 2
    # Each picture's edges, times their neighbours across the edge.
    lagged = edges[0, :, :-width] * edges[0, :, 1 : 1 - width]
    lagged += edges[1, :, :-width] * edges[1, :, width:]
    correlation, concentration = in_one_pass(products[0] + products[2], energy**2)
    # A cell is 2 pixels wide. Squaring a Gaussian autocorrelation takes its lag from 2 to 2.8.
    autocorrelation = jnp.clip(jnp.minimum(*in_one_pass(*lagged)), 0, 0.999)
    # Kish's effective number of cells, less those that only repeat their neighbours.
    standard_error = jnp.sqrt(concentration) / (2 * (1 - autocorrelation))
    margins = np.array([0, _LIKELY, _SIGNIFICANT], edges.dtype) * standard_error
    required = jnp.tanh(jnp.arctanh(autocorrelation**2) + margins)
    required = jnp.where(np.arange(3) == 0, _LEAST_CORRELATION, required)[:, None, None]

    leak = _DISCRETISATION * energy
    shared = [2 * products[0] - leak, 2 * products[1], 2 * products[2] - leak]
    total = map(jnp.add, tensor_terms(image, image), tensor_terms(model, model))
    powers, forms = _moment_forms(parameters)
    forms, (x, y) = forms.astype(edges.dtype), grid
    sums = jnp.stack(in_one_pass(*(t * x**i * y**j for t in (*shared, *total) for i, j in powers)))
    shared, total = jnp.tensordot(sums.reshape(2, 3, -1), forms, 2)

    # A few spots can match well, and yet say little about a distant corner.
    at_corners = np.array([np.mean(corners[0] ** i * corners[1] ** j) for i, j in powers])
    corner_motion = np.tensordot(at_corners, forms[0] + forms[2], 1)
    variance = (1 - correlation) * standard_error**2 / (1 - autocorrelation)
    precision = total - variance / _LARGEST_ERROR**2 * corner_motion

    # The correlation exceeds r for every motion just if shared − r·total is positive definite.
    matrices = jnp.concatenate([shared[None] - required * total[None], precision[None]])
    ones = jnp.ones(parameters, edges.dtype)
    return jnp.isfinite(jax.vmap(lambda m: solve_definite(m, ones, ones)[0].step[0])(matrices))


def _moment_forms(parameters: int) -> tuple[list[list[int]], Float[np.ndarray, "3 moments n n"]]:
    """The powers (i, j), and the map from the moments Σ Sxⁱyʲ to Σ (∂W/∂p)ᵀ S (∂W/∂p).

    S is a field of symmetric matrices, given as `tensor_terms`, and ∂W/∂p is a polynomial.
    """
    motions = np.zeros((parameters, 2, 3, 3))  # the coefficients of xⁱyʲ in ∂W/∂p
    for column, (i, j) in enumerate([(1, 0), (0, 1), (0, 0)]):
        motions[:, :, i, j] += GENERATORS[:parameters, :2, column]
        motions[:, 0, i + 1, j] -= GENERATORS[:parameters, 2, column]
        motions[:, 1, i, j + 1] -= GENERATORS[:parameters, 2, column]
    forms = np.zeros((3, 5, 5, parameters, parameters))
    for a, b, i, j in np.ndindex(2, 2, 3, 3):
        forms[a + b, i : i + 3, j : j + 3] += np.einsum(
            "p,qkl->klpq", motions[:, a, i, j], motions[:, b]
        )
    needed = forms.any(axis=(0, 3, 4))
    return np.argwhere(needed).tolist(), forms[:, needed]


def _weighted_edges(layers: Layers, weights: Cells, width: int) -> Edges:
    """Each picture's gradient, of unit norm, with strong edges capped and blank parts left out."""
    pictures, filled = layers[:2] / nonzero(layers[2:]), layers[2]
    sides = [np.s_[..., width + k : len(filled) - width + k] for k in (1, -1, width, -width)]
    right, left, below, above = (pictures[side] for side in sides)
    edges = lax.optimization_barrier(jnp.stack([right - left, below - above]))
    # A filter that is cut off by a border makes the same false edge in both pictures.
    least = reduce(jnp.minimum, (filled[side] for side in sides))
    weights = (weights * (least / nonzero(filled.max())) ** 8)[None]

    def sums(values: Array) -> Array:
        return jnp.sum(weights * values, axis=1, keepdims=True)

    # In units of a typical edge, where each counts by its energy, so that blank parts do not.
    squares = edges[0] ** 2 + edges[1] ** 2
    mean = nonzero(sums(squares))
    cap = nonzero(mean * sums((squares / mean) ** 2))
    squares /= cap
    either = (squares[0] + squares[1])[None]
    shares = either / (either + 2) / (squares + 1)
    scale = jnp.sqrt(weights * shares / nonzero(cap * sums(shares * squares)))
    return lax.optimization_barrier(edges * scale[None])
