"""All that depends on the template alone, for each level of its pyramid."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdescent.align.algorithms import Algorithm
from jaxdescent.align.warps import Frame, descent_images
from jaxdescent.image.convert import Pixels
from jaxdescent.image.pyramid import halve, slopes
from jaxdescent.runtime.inputs import array_module
from jaxdescent.runtime.saving import saveable

_SMALLEST_SIDE, _FEWEST_PIXELS, _PIXELS_PER_UNKNOWN = 5, 120, 8
_SMALLEST_BLOCK, _MOST_BLOCKS_A_SIDE = 5, 20
_LEAST_TEXTURE = 0.005
_FOCUS = 2.5


@saveable("align.Level")
class Level(eqx.Module):
    """One level. Steps are in pixels of the full-size template, at its edge, on every level."""

    x: Float[Array, "1 width"]  # the pixels' unit coordinates
    y: Float[Array, "height 1"]
    template: Float[Array, "channels height width"]
    weights: Float[Array, "height width"]
    steepness: Float[Array, "height width"]  # the length of the template's gradient
    contrast: Float[Array, ""]  # ‖T − its mean‖²
    # The steepest-descent images, and then the appearance images, as rows.
    jacobian: Float[Array, "n+m pixels"]
    hessian: Float[Array, "n+m n+m"]
    gains: Float[Array, " m"]  # how much each appearance image adds to the template's gradient
    slopes: Float[Array, "2 1+m channels height width"] | None  # of template and appearance
    block_hessians: Float[Array, "blocks n+m n+m"] | None


def count_levels(frame: Frame, pixels: float, unknowns: int) -> int:
    """As many levels as leave the coarsest enough of its `pixels` to go on."""
    needed, count = max(_FEWEST_PIXELS, _PIXELS_PER_UNKNOWN * unknowns), 1
    while min(frame) >> count >= _SMALLEST_SIDE and pixels / 4**count >= needed:
        count += 1
    return count


def coarse_levels(count: int) -> range:
    """The levels above the finest that are used. In a tall pyramid the first adds only cost."""
    return range(1 if count <= 3 else 2, count)


def build_levels(
    images: Any, weights: Any, algorithm: Algorithm, parameters: int, count: int, blur: bool
) -> tuple[Level, Level | None]:
    """The finest level, and the coarse ones stacked, padded so that one compiled pass serves all.

    `images` are the template and then its appearance basis, of which the last may model `blur`.
    """
    xp, frame, used = array_module(images, weights), Frame(*weights.shape), coarse_levels(count)
    finest = _level(images, weights, frame.grid(0, images.dtype, xp=xp), 1, algorithm, parameters)
    if blur:
        # Blur weakens some edges far more than others, and steps that made up for all of the
        # mean loss would overshoot along the rest.
        shares = np.array([1] * (len(images) - 2) + [0.6], images.dtype)
        finest = dataclasses.replace(finest, gains=finest.gains * shares)
        # Far from the answer a mismatch looks like blur, so the coarse levels go without.
        images = xp.concatenate([images[:-1], xp.zeros_like(images[:1])])
    coarse = []
    for index in range(1, count):
        images, weights = halve(images, weights)
        if index not in used:
            continue
        # The image is smoothed across the template's border, and the template cannot be, so the
        # two differ wherever the filter was not filled.
        trust = weights * (weights / (weights.max() + 1e-30)) ** 3
        rows, columns = ((0, (side >> used[0]) - (side >> index)) for side in frame)
        x, y = frame.grid(index, images.dtype, xp=xp)
        if index == count - 1:
            # At the start the template's rim is furthest out, and lies over unknown surroundings.
            trust = trust * xp.exp(-_FOCUS * (x * x + y * y))
        grid = xp.pad(x, [(0, 0), columns], "edge"), xp.pad(y, [rows, (0, 0)], "edge")
        padded = xp.pad(images, [(0, 0), (0, 0), rows, columns]), xp.pad(trust, [rows, columns])
        coarse.append(_level(*padded, grid, 2**index, algorithm, parameters))
    return finest, jax.tree.map(lambda *parts: xp.stack(parts), *coarse) if coarse else None


def _level(
    images: Any, weights: Any, grid: tuple, spacing: int, algorithm: Algorithm, parameters: int
) -> Level:
    xp = array_module(images, weights)
    gradients = xp.stack(slopes(images, weights > 0)) / spacing
    descent = descent_images(gradients[0, 0], gradients[1, 0], grid[0], grid[1], parameters)
    jacobian = xp.concatenate([descent, images[1:]]).reshape(-1, images[0].size)
    each = xp.broadcast_to(weights, images.shape[1:]).reshape(1, -1)
    if algorithm.appearance == "project_out":
        descent, basis = jacobian[:parameters], jacobian[parameters:]
        inverse = xp.linalg.pinv((basis * each) @ basis.T, hermitian=True)
        jacobian = xp.concatenate([descent - (descent @ (basis * each).T) @ inverse @ basis, basis])

    shared = xp.einsum("dkchw,dchw->k", gradients, gradients[:, 0] * weights[None, None])
    mean = xp.sum(weights[None] * images[0]) / (each.sum() + 1e-30)
    blocks = None
    if algorithm.hessian == "blocks":
        tiles = in_blocks((jacobian * xp.sqrt(each)).reshape(-1, *weights.shape))
        tiles = tiles.reshape(len(tiles), len(jacobian), -1)
        blocks = tiles @ tiles.mT
    return Level(
        x=grid[0],
        y=grid[1],
        template=images[0],
        weights=weights,
        steepness=xp.sqrt(xp.sum(gradients[:, 0] ** 2, axis=(0, 1)) + 1e-30),
        contrast=xp.sum(weights[None] * (images[0] - mean) ** 2),
        jacobian=jacobian,
        hessian=(jacobian * each) @ jacobian.T,
        gains=shared[1:] / xp.where(shared[0] > 0, shared[0], 1),
        slopes=gradients if algorithm.slopes == "model" else None,
        block_hessians=blocks,
    )


def in_blocks(image: Float[Pixels, "*stack height width"]) -> Float[Any, "blocks values"]:
    """The pixels of each square block in a row, with zeros where a block overhangs."""
    height, width = image.shape[-2:]
    side = max(_SMALLEST_BLOCK, -(-max(height, width) // _MOST_BLOCKS_A_SIDE))
    widths = [(0, 0), (0, -height % side), (0, -width % side)]
    padded = array_module(image).pad(image.reshape(-1, height, width), widths)
    rows, columns = padded.shape[1] // side, padded.shape[2] // side
    tiles = padded.reshape(-1, rows, side, columns, side).transpose(1, 3, 0, 2, 4)
    return tiles.reshape(rows * columns, -1)


def is_determined(level: Level, parameters: int) -> Bool[Pixels, ""]:
    """Whether every motion changes the template in a way that no change of appearance can."""
    xp, n = array_module(level.hessian), parameters
    hessian = level.hessian[:n, :n]
    if len(level.hessian) > n:
        coupling = level.hessian[:n, n:]
        hessian = hessian - coupling @ xp.linalg.pinv(level.hessian[n:, n:]) @ coupling.T

    # The yardstick is the Hessian of a template whose edges are as steep, but face every way.
    lengths = (level.steepness * xp.sqrt(level.weights))[None]
    pairs = (lengths, 0 * lengths), (0 * lengths, lengths)
    rows = [descent_images(*pair, level.x, level.y, n).reshape(n, -1) for pair in pairs]
    ideal = (rows[0] @ rows[0].T + rows[1] @ rows[1].T) / 2
    rounding = (10 * np.finfo(np.float32).eps) ** 2 * xp.sum(level.template**2) + 1e-24
    margin = hessian - _LEAST_TEXTURE * ideal - rounding * np.eye(n, dtype=hessian.dtype)
    return xp.linalg.eigvalsh(margin)[0] > 0
