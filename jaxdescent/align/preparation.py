"""`prepare`: checking a template, and doing all the work that does not need an image."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxdescent.align.algorithms import ALGORITHMS, choose, parts_of
from jaxdescent.align.aligner import Aligner
from jaxdescent.align.appearance import as_stack, blur_image, on_host, orthonormalise
from jaxdescent.align.levels import build_levels, count_levels, is_determined
from jaxdescent.align.warps import PARAMETERS, Frame
from jaxdescent.core.problems.losses import Loss, Tukey, check_loss
from jaxdescent.image.convert import Pixels, to_float
from jaxdescent.runtime import checks
from jaxdescent.runtime.inputs import array_module, as_array, float_width, is_traced

_SMALLEST_SIDE = 3
_SMALLEST_BLURRED = 48  # a smaller template cannot spare the information to estimate blur


def prepare(
    template: Any,
    *,
    warp: str = "affine",
    algorithm: str = "auto",
    appearance: Any = None,
    loss: Loss | None = None,
    mask: Any = None,
    levels: int | None = None,
    retry: bool = True,
    tol: float = 0.005,
    max_steps: int = 50,
    min_score: float | None = None,
) -> Aligner:
    """Make an aligner, which minimises Σ ρ(E²) for E = I(W(x)) − T(x) − Σ λᵢAᵢ(x).

    See Baker, Gross and Matthews, "Lucas-Kanade 20 Years On: A Unifying Framework: Part 3" (2003).

    Args:
        template: T. Grey or colour; integers are scaled to [0, 1]. NaN or masked pixels are
            left out.
        warp: `"translation"`, `"euclidean"`, `"similarity"`, `"affine"` or `"homography"`.
        algorithm: `"sic"`, `"sic-ea"`, `"po"`, `"po-ss"`, `"nic"` or `"nic-ss"`; the robust
            `"rsic"`, `"rsic-ea-sc"`, `"rnic"`, `"rnic-sc"` or `"rpo-h"`; or, with no appearance,
            `"lucas-kanade"`, `"ic"`, `"ic-irls"` or `"ic-irls-sc"`. `"auto"` is `"sic"`, or
            `"rsic"` with a loss, and models blur as well as gain and bias.
        appearance: The images A, each shaped like the template, in place of gain and bias.
            They need not be orthonormal.
        loss: ρ, for a robust algorithm; by default `jd.Tukey(3.0)`. Its scale is in units of the
            errors' own spread, which is estimated at each step.
        mask: Which pixels of the template count: booleans, or floats as weights.
        levels: The height of the pyramid; by default as tall as the template allows.
        retry: Whether a pyramid that ends on a poor match is begun again from nearby starts.
        tol: Stop when no parameter's step would move the template's edge by this many pixels.
        max_steps: The limit on steps on the finest level.
        min_score: If given, a match is `OFF_TARGET` just when it scores less. By default the
            limit is 0.6, or 0.45 for a robust algorithm, and a statistical test can overrule it:
            that accepts a right match of noisy pictures, and refuses one that rests on noise.

    >>> y, x = np.mgrid[:60, :80]
    >>> image = np.sin(x / 5) * np.cos(y / 7) + np.sin((x + 2 * y) / 11)
    >>> aligner = jd.align.prepare(image[3:43, 2:52], warp="translation")
    >>> aligner(image).matrix[:2, 2].round(1).tolist()
    [2.0, 3.0]
    """
    checks.check_choice("warp", warp, PARAMETERS)
    check_loss(loss)
    if loss is not None and loss.block != 1:
        raise ValueError("loss must have block=1: the channels of a pixel already count as one")
    checks.check_number("tol", tol)
    checks.check_count("max_steps", max_steps)
    has_images = appearance is not None
    name = choose(algorithm, has_images, loss is not None)
    parts, n = parts_of(name, has_images), PARAMETERS[warp]
    test_significance = min_score is None
    if min_score is None:
        min_score = 0.45 if parts.robust else 0.6
    checks.check_number("min_score", min_score, -1, 1, "[]")
    picture, weights = read_template(template, mask)
    dtype = float_width(picture)
    images = _appearance_images(appearance, picture, weights, parts.appearance != "none")
    xp = array_module(picture, weights, images)
    picture, weights, images = (
        xp.asarray(a, float if xp is np else dtype) for a in (picture, weights, images)
    )

    unit = _extreme_unit(picture)
    if unit is not None:
        picture = picture / unit

    frame = Frame(*weights.shape)
    if levels is None:
        pixels = np.count_nonzero(weights) if xp is np else weights.size
        levels = count_levels(frame, int(pixels), n + len(images))
    checks.check_count("levels", levels, 1)
    if min(frame) >> (levels - 1) < _SMALLEST_SIDE:
        most = (min(frame) // _SMALLEST_SIDE).bit_length()
        raise ValueError(
            f"levels is {levels}, but a template of {tuple(frame)} has room for {most}"
        )

    with jax.default_matmul_precision("highest"):
        basis, mixing = orthonormalise(images, weights)
        blur = algorithm == "auto" and not has_images and min(frame) >= _SMALLEST_BLURRED
        if blur:
            basis = xp.concatenate([basis, blur_image(picture, basis, weights)[None]])
            mixing = xp.pad(mixing, [(0, 0), (0, 1)])
        stack = xp.concatenate([picture[None], basis])
        finest, coarse = build_levels(stack, weights, parts, n, int(levels), blur)
        determined = is_determined(finest, n)
    arrays = finest, coarse, mixing * (unit or 1), tol, min_score, unit
    arrays = jax.tree.map(lambda part: array_module(part).asarray(part, dtype), arrays)
    (finest, coarse, mixing, tolerance, least_score, unit), determined = jax.device_put(
        (arrays, determined)
    )
    return Aligner(
        warp=warp,
        algorithm=name,
        levels=int(levels),
        retry=bool(retry),
        max_steps=int(max_steps),
        tol=tolerance,
        min_score=least_score,
        loss=Tukey(3.0) if loss is None and ALGORITHMS[name].robust else loss,
        _finest=finest,
        _coarse=coarse,
        _mixing=mixing,
        _determined=determined,
        _has_images=has_images,
        _test_significance=test_significance,
        _unit=unit,
    )


def _extreme_unit(picture: Pixels) -> float | None:
    """A power of two near the pixels' size, if that is extreme enough to strain float32."""
    largest = 1.0 if is_traced(picture) else float(np.abs(picture).max())
    return None if largest == 0 or 1e-6 < largest < 1e6 else 2.0 ** round(np.log2(largest))


def read_template(
    template: Any, mask: Any
) -> tuple[Float[Pixels, "channels height width"], Float[Pixels, "height width"]]:
    """The template as floats, zero where it is masked, and its weights, of which the most is 1."""
    picture = to_float(
        on_host(template) if isinstance(template, jax.Array) else template, "template"
    )
    shape = picture.shape[:2]
    if min(shape) < _SMALLEST_SIDE:
        raise ValueError(f"template must be at least 3 × 3 pixels, not {shape[0]} × {shape[1]}")
    if np.ma.isMaskedArray(mask):
        mask = mask.filled(0)
    mask = np.ones(shape, bool) if mask is None else on_host(as_array("mask", mask, narrowed=False))
    if mask.shape not in (shape, (*shape, 1)) or mask.dtype.kind not in "buif":
        raise ValueError(
            f"mask must hold a number for each of the template's {shape} pixels, "
            f"but is {mask.dtype} of shape {mask.shape}"
        )
    weights = (mask if mask.dtype.kind == "f" else mask != 0).astype(picture.dtype).reshape(shape)
    weights = weights * (picture == picture).all(axis=2)  # NaN is missing
    if not is_traced(weights) and not (
        0 <= weights.min() <= weights.max() < np.inf and weights.any()
    ):
        raise ValueError(
            "mask must be finite and not negative, and keep at least one pixel that is not NaN"
        )
    return _masked(picture.transpose(2, 0, 1), weights, "template"), weights / weights.max()


def _masked(images: Pixels, weights: Pixels, name: str) -> Pixels:
    xp = array_module(images, weights)
    images = xp.where(xp.broadcast_to(weights > 0, images.shape), images, 0)
    if xp is np and not np.isfinite(images).all():
        raise ValueError(f"{name} holds pixels that are not finite; leave them out with mask")
    return images


def _appearance_images(appearance: Any, picture: Pixels, weights: Pixels, modelled: bool) -> Pixels:
    if appearance is None:
        xp = array_module(picture)
        return xp.stack([picture, xp.ones_like(picture)])[: 2 * modelled]
    images = as_stack(appearance, "appearance").transpose(0, 3, 1, 2)
    if images.shape[1:] != picture.shape:
        wanted, given = (np.roll(one.shape, -1).tolist() for one in (picture, images[0]))
        raise ValueError(
            f"appearance must hold images shaped like the template, {wanted}, but each is {given}"
        )
    if len(images) >= picture.size:
        raise ValueError(f"appearance has {len(images)} images, too many for the template's pixels")
    return _masked(images, weights, "appearance")
