"""Plots of landmarks and of their errors. They need the extra `jaxdescent[plot]`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Shaped

from jaxdescent.io.files import replacing
from jaxdescent.io.pixels import to_bytes
from jaxdescent.landmarks import metrics
from jaxdescent.landmarks.inputs import as_numbers
from jaxdescent.runtime.extras import require

Errors = Float[ArrayLike, "*batch"] | Mapping[str, Float[ArrayLike, "*batch"]]


def plot_error_curve(errors: Errors, *, limit: float = 0.08, ax: Any = None) -> Any:
    """Draw cumulative error curves, with each one's area and failure rate in the legend.

    Args:
        errors: from `jd.landmarks.error`; or a dictionary of them by the method's name.
        limit: the largest error shown, past which a shape is a failure.
        ax: the Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes. `ax.figure.savefig("curve.png")` saves them.
    """
    named = _by_name(errors)
    curves = [metrics.error_curve(values, limit) for values in named.values()]
    ax = _axes(ax)
    for (name, values), (thresholds, shares) in zip(named.items(), curves, strict=True):
        area, failed = metrics.area_under_curve(values, limit), metrics.failure_rate(values, limit)
        label = f"{name}area {area:.3f}, {failed:.1%} failed"
        ax.step(100 * thresholds, 100 * shares, where="post", label=label)
    ax.set(xlim=(0, 100 * limit), ylim=(0, 100))
    ax.set(xlabel="Normalised error (%)", ylabel="Shapes within that error (%)")
    ax.grid(alpha=0.3)
    ax.legend(loc="best")
    return ax


def save_error_curve(errors: Errors, limit: float, path: Path) -> None:
    # Without pyplot, no window system is looked for.
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(layout="constrained")
    plot_error_curve(errors, limit=limit, ax=figure.subplots())
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=150)


def plot_error_histogram(
    errors: Errors, *, bins: int = 10, limit: float = 0.06, ax: Any = None
) -> Any:
    """Draw cumulative error histograms (Xiong and De la Torre 2015), with scores in the legend.

    Args:
        errors: one for each frame, infinite where it was lost; or a dictionary of them by name.
        bins: the number of bins, as in `jd.landmarks.error_histogram`.
        limit: the error at which the last bin, which holds all frames, ends.
        ax: the Matplotlib axes to draw on and return. By default, those of a new figure.
    """
    named = _by_name(errors)
    histograms = [metrics.error_histogram(values, bins, limit) for values in named.values()]
    ax, width = _axes(ax), 0.8 / len(named)
    for index, (name, shares) in enumerate(zip(named, histograms, strict=True)):
        positions = np.arange(bins) + (index + 0.5) * width - 0.4
        ax.bar(positions, 100 * shares, width, label=f"{name}score {shares.mean():.3f}")
    labels = [f"{100 * limit * index / bins:.3g}" for index in range(1, bins)]
    ax.set_xticks(np.arange(bins), [*labels, "all"])
    ax.set(ylim=(0, 100), xlabel="Normalised error (%)", ylabel="Frames under that error (%)")
    ax.legend(loc="upper left")
    return ax


def plot_landmarks(
    image: Shaped[ArrayLike, "height width *channels"],
    points: Float[ArrayLike, "*objects points 2"],
    *,
    truth: Float[ArrayLike, "*objects points 2"] | None = None,
    boxes: Float[ArrayLike, "*objects 4"] | None = None,
    ax: Any = None,
) -> Any:
    """Show points on their image.

    Args:
        image: a grey or colour image.
        points: the (x, y) of one shape or of several, drawn in green.
        truth: the labelled positions of the same points, drawn in red and joined to them.
        boxes: rectangles (x0, y0, x1, y1) to outline.
        ax: the Matplotlib axes to draw on and return. By default, those of a new figure.
    """
    pixels, shapes = to_bytes(image), as_numbers("points", points)
    if shapes.ndim < 2 or shapes.shape[-1] != 2:
        raise ValueError(f"points must have shape (..., points, 2), not {shapes.shape}")
    if truth is not None and np.shape(truth) != shapes.shape:
        raise ValueError(f"truth must have shape {shapes.shape}, not {np.shape(truth)}")
    if boxes is not None and np.shape(boxes)[-1:] != (4,):
        raise ValueError(f"boxes must have shape (..., 4), not {np.shape(boxes)}")

    ax, flat = _axes(ax), shapes.reshape(-1, 2)
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=255)
    ax.autoscale(False)
    for x0, y0, x1, y1 in np.reshape([] if boxes is None else as_numbers("boxes", boxes), (-1, 4)):
        ax.plot([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0], color="gold", linewidth=1)
    if truth is not None:
        labelled = as_numbers("truth", truth).reshape(-1, 2)
        links = np.stack([flat, labelled, np.full_like(flat, np.nan)], axis=1).reshape(-1, 2)
        ax.plot(*links.T, color="white", linewidth=0.6)
        ax.plot(*labelled.T, "+", color="red", markersize=4)
    ax.plot(*flat.T, ".", color="lime", markersize=4)
    ax.set_axis_off()
    return ax


def _by_name(errors: Errors) -> dict[str, ArrayLike]:
    """The errors of each method, under the start of its legend entry."""
    if not isinstance(errors, Mapping):
        return {"": errors}
    if not errors:
        raise ValueError("errors must name at least one method")
    return {f"{name}: ": values for name, values in errors.items()}


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
