"""Convergence and success of the methods in a comparison."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdescent.runtime.extras import require

if TYPE_CHECKING:
    from jaxdescent.study.comparison import Comparison

_MARKERS = "os^Dvx+*"


def plot_comparison(comparison: "Comparison", path: str | os.PathLike | None, axes: Any) -> Any:
    if axes is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        _, axes = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    left, right = axes
    _draw_convergence(comparison, left)
    _draw_success(comparison, right)
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure = left.get_figure(root=True)
    if path is not None:
        figure.savefig(path, dpi=120)
    return figure


def _style(comparison: "Comparison", index: int) -> dict[str, Any]:
    # Hollow markers of falling size keep methods apart where their curves coincide.
    marker, size = _MARKERS[index % len(_MARKERS)], max(8 - index, 3)
    return {"label": comparison.methods[index], "marker": marker, "ms": size, "mfc": "none"}


def _draw_convergence(comparison: "Comparison", axes: Any) -> None:
    curves = median(comparison.convergence())
    floor = np.finfo(curves.dtype).eps * curves[:, 0].max()
    moving = np.flatnonzero((np.diff(curves) != 0).any(axis=0))
    shown = max(moving.max(initial=0) + 3, 6)
    for index, curve in enumerate(curves):
        axes.semilogy(np.maximum(curve[:shown], floor), **_style(comparison, index))
    top = axes.get_ylim()[1]
    if 0 < (start := curves[:, 0].max()) < top / 1e3:
        axes.set_ylim(top=1e3 * start)
    if comparison.tolerance is not None:
        axes.axhline(comparison.tolerance, color="0.6", linestyle=":", zorder=0)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel="step", ylabel="median cost" if comparison.error is None else "median error")


def _draw_success(comparison: "Comparison", axes: Any) -> None:
    position = comparison.distance
    order = np.argsort(position)[: np.isfinite(position).sum()]
    groups = np.array_split(order, int(np.clip(len(order) // 5, 1, 10))) if len(order) else []
    centres = [np.median(position[group]) for group in groups]
    for index, success in enumerate(comparison.success):
        axes.plot(centres, [100 * success[g].mean() for g in groups], **_style(comparison, index))
    axes.set(xlabel="starting distance", ylabel="success (%)", ylim=(-5, 105))


def median(values: np.ndarray) -> np.ndarray:
    """The median over the starts, in which a NaN counts as the worst."""
    return np.quantile(np.where(np.isnan(values), np.inf, values), 0.5, axis=1, method="lower")
