"""Appearance images: an orthonormal basis for them, and their principal components."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.image.convert import Pixels, to_float
from jaxdescent.image.pyramid import Stack, smooth
from jaxdescent.runtime.checks import check_count
from jaxdescent.runtime.inputs import array_module, is_traced

_BLUR_SIGMA = 3.0


class Components(NamedTuple):
    """What `pca` finds: an example is about `mean` plus a combination of `images`.

    Attributes:
        mean: The mean example, to use as the template.
        images: Orthonormal images, to use as `appearance`.
        deviations: The standard deviation of each one's coefficient, largest first.
    """

    mean: Float[Array, "height width *channels"]
    images: Float[Array, "count height width *channels"]
    deviations: Float[Array, " count"]


def pca(examples: Any, count: int) -> Components:
    """The mean of aligned example images, and their `count` principal modes of variation.

    >>> examples = np.random.default_rng(0).random((10, 20, 30))
    >>> mean, images, _ = jd.align.pca(examples, 3)
    >>> jd.align.prepare(mean, appearance=images).algorithm
    'sic'
    """
    check_count("count", count, 1)
    stack = as_stack(examples, "examples")
    xp, shape = array_module(stack), stack.shape[1:3] if stack.shape[3] == 1 else stack.shape[1:]
    if xp is np and not np.isfinite(stack).all():
        raise ValueError("examples holds pixels that are not finite")
    mean = stack.mean(axis=0, keepdims=True)
    _, lengths, modes = xp.linalg.svd((stack - mean).reshape(len(stack), -1), full_matrices=False)
    rank = min(len(stack) - 1, len(lengths))
    if xp is np:
        rank = min(
            rank, int((lengths > 8 * np.finfo(stack.dtype).eps * np.linalg.norm(stack)).sum())
        )
    if count > rank:
        raise ValueError(
            f"count is {count}, but the {len(stack)} examples vary in only {rank} ways; "
            "lower it, or give more examples"
        )
    deviations = lengths[:count] / (len(stack) - 1) ** 0.5
    parts = mean.reshape(shape), modes[:count].reshape(count, *shape), deviations
    return Components(*jax.device_put(parts))


def on_host(pixels: Pixels) -> Pixels:
    """Known values as NumPy's, so that work which is done once is not compiled first."""
    return pixels if is_traced(pixels) else np.asarray(pixels)


def as_stack(images: Any, name: str) -> Float[Pixels, "count height width channels"]:
    """A sequence of pictures of one shape as one array of floats."""
    if not isinstance(images, list | tuple) and np.ndim(images) not in (3, 4):
        raise ValueError(
            f"{name} must be a list of images, or an array of shape (count, height, width) or "
            f"(count, height, width, channels), not of shape {np.shape(images)}"
        )
    images = on_host(images) if isinstance(images, jax.Array) else images
    pictures = [
        to_float(on_host(one) if isinstance(one, jax.Array) else one, f"{name}[{i}]")
        for i, one in enumerate(images)
    ]
    if len(shapes := {picture.shape for picture in pictures}) != 1:
        raise ValueError(f"{name} must hold one or more images of one shape, not {sorted(shapes)}")
    return array_module(*pictures).stack(pictures)


def blur_image(template: Stack, basis: Stack, weights: Float[Pixels, "height width"]) -> Stack:
    """What blur does to the template, apart from what the orthonormal `basis` can do already."""
    xp = array_module(template, basis, weights)
    change = smooth(template, weights, _BLUR_SIGMA) - template
    change -= xp.tensordot(xp.tensordot(basis, change * weights[None], 3), basis, 1)
    # Rounding error is not to be blown up into an image.
    floor = 1e-8 * xp.sum(weights[None] * template**2) + 1e-30
    return change / xp.sqrt(xp.sum(weights[None] * change**2) + floor)


def orthonormalise(
    images: Stack, weights: Float[Pixels, "height width"]
) -> tuple[Stack, Float[Pixels, "count count"]]:
    """A basis that is orthonormal under `weights`, and the map from its coefficients to theirs.

    Each direction in which `images` are linearly dependent gives a basis image of zeros.
    """
    xp = array_module(images, weights)
    if not len(images):
        return images, xp.zeros((0, 0), images.dtype)
    rows = (images * xp.sqrt(weights)[None, None]).reshape(len(images), -1)
    lengths = xp.sqrt(xp.sum(rows * rows, axis=1, keepdims=True))
    lengths = xp.where(lengths > 0, lengths, 1)
    # The triangle has the singular values of the images, at a fraction of the work.
    triangle = xp.linalg.qr((rows / lengths).T, mode="r")
    _, singular, directions = xp.linalg.svd(triangle)
    kept = singular > 1e-5
    mixing = directions.T * xp.where(kept, 1 / xp.where(kept, singular, 1), 0)[None] / lengths
    return xp.tensordot(mixing.T, images, 1), mixing
