"""One fit with its band and residuals; the maps or histograms of many."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from jaxdescent.curves.members import Field
from jaxdescent.curves.result import CurveFit, Observed, plot
from jaxdescent.runtime.extras import require
from jaxdescent.runtime.inputs import is_array_like

_SMOOTH_POINTS, _PANELS_IN_A_ROW = 400, 4


@plot.register
def plot_fit(fit: CurveFit, member: Any, path: str | os.PathLike | None, figure: Any) -> Any:
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    fit = jax.device_get(fit)
    batch = np.shape(fit.status)
    try:
        chosen = np.arange(np.size(fit.status)).reshape(batch)[() if member is None else member]
    except IndexError as error:
        raise IndexError(f"member must index a batch of shape {batch}, not {member!r}") from error
    chosen = np.squeeze(chosen)
    while chosen.ndim > 2:  # the slices of a volume are usually its shortest axis
        axis = chosen.ndim - 1 - int(np.argmin(chosen.shape[::-1]))
        chosen = chosen.take(chosen.shape[axis] // 2, axis)

    def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
        canvas = figure or pyplot.figure(figsize=size, layout="constrained")
        return canvas.subplots(rows, columns, squeeze=False, **options).ravel()

    if chosen.ndim:
        axes = _draw_many(fit, chosen, panels)
    else:
        one = _member(fit, int(chosen))
        axes = (_draw_image if one._observed.y.ndim == 2 else _draw_curve)(one, panels)
    whole = axes[0].get_figure(root=True)
    if path is not None:
        whole.savefig(path, dpi=120)
    return whole


def _member(fit: CurveFit, index: int) -> CurveFit:
    """The fit of one member, with its data as floats."""
    batch, (x, y, sigma, mask) = np.shape(fit.status), fit._observed
    rank = y.ndim - len(batch)

    def own(array: Any, rank: int = rank) -> Any:
        if not is_array_like(array):
            return array
        kind = array.dtype if array.dtype.kind in "bc" else float
        return Field("the data", array, rank, batch, kind).rows(index)

    if sigma is not None and fit._setup.correlated:
        sigma = np.sqrt(np.diagonal(own(sigma, 2)))
    if fit._setup.model.ndim is not None or fit._setup.members != batch:
        # Under the caller's vmap all of x has gained the axes of the batch.
        extra = len(batch) - len(fit._setup.members)
        whole = fit._setup.model.ndim is None
        x = jax.tree.map(lambda a: own(a, np.ndim(a) - extra if whole else rank), x)
    y = own(y) if mask is None else np.where(own(mask), own(y), np.nan)
    estimate = jax.tree.map(lambda a: a[(*np.unravel_index(index, batch), ...)], fit._estimate)
    model = dataclasses.replace(fit._setup.model, ndim=None)
    setup = dataclasses.replace(fit._setup, model=model, members=())
    return CurveFit(estimate, Observed(x, y, own(sigma), None), setup)  # type: ignore[call-arg]


def _residuals(fit: CurveFit) -> tuple[np.ndarray, np.ndarray, str]:
    _, y, sigma, _ = fit._observed
    curve = np.broadcast_to(fit.predict(), y.shape)
    if fit._setup.poisson:
        sigma = np.sqrt(np.maximum(curve, 1e-12))
    with np.errstate(all="ignore"):
        residuals = y - curve if sigma is None else (y - curve) / sigma
    return curve, residuals, "residual" if sigma is None else "residual / σ"


def _draw_curve(fit: CurveFit, panels: Any) -> Any:
    top, bottom = axes = panels(2, 1, (6, 4.5), sharex=True, height_ratios=(3, 1))
    x, y, sigma, _ = fit._observed
    curve, residuals, label = _residuals(fit)
    along = [a for a in jax.tree.leaves(x) if np.shape(a) == y.shape and a.dtype.kind == "f"]
    place = along[0] if along and y.ndim == 1 else np.arange(y.size)
    logarithmic = _is_logarithmic(place)
    smooth = _smooth(fit, curve, logarithmic) if place is x else None
    order = np.argsort(place)
    if smooth is None:
        lines = [np.broadcast_to(a, y.shape).ravel()[order] for a in (curve, *fit.band())]
    else:
        lines = [fit.predict(smooth), *fit.band(smooth)]
    grid = place[order] if smooth is None else smooth
    error = None if sigma is None else np.abs(np.broadcast_to(sigma, y.shape)).ravel()

    parts = {"real ": np.real, "imaginary ": np.imag} if y.dtype.kind == "c" else {"": np.real}
    for number, (name, part) in enumerate(parts.items()):
        dots = {"color": f"C{2 * number}", "marker": "o", "ms": 4 if y.size < 80 else 2, "ls": ""}
        colour = f"C{2 * number + 1}"
        top.errorbar(place, part(y).ravel(), error, elinewidth=0.8, label=f"{name}data", **dots)
        top.plot(grid, part(lines[0]), color=colour, label=f"{name}fit", zorder=3)
        band = None if number else "95% band"
        top.fill_between(grid, *map(part, lines[1:]), color=colour, alpha=0.3, lw=0, label=band)
        bottom.plot(place, part(residuals).ravel(), **dots)
    shown = np.concatenate([part(a).ravel() for a in (y, lines[0]) for part in parts.values()])
    shown, limits = shown[np.isfinite(shown)], top.get_ylim()
    if len(shown) and (span := np.ptp(shown)) > 0:  # a wide band must not flatten the data
        top.set_ylim(max(limits[0], shown.min() - span / 2), min(limits[1], shown.max() + span / 2))
    top.set(ylabel="y", title=_warning(fit))
    top.legend(frameon=False)
    bottom.axhline(0, color="0.6", lw=0.8, zorder=0)
    bottom.set(xlabel="x" if along and y.ndim == 1 else "point", ylabel=label)
    bottom.set_xscale("log" if logarithmic else "linear")
    return axes


def _warning(fit: CurveFit) -> str:
    return "" if fit.success else fit.message.partition(".")[0].partition(":")[0]


def _is_logarithmic(x: np.ndarray) -> bool:
    x = x[np.isfinite(x)]
    return len(x) > 2 and bool(x.min() > 0 and x.max() > 100 * x.min() + 5 * np.median(x))


def _smooth(fit: CurveFit, curve: np.ndarray, logarithmic: bool) -> np.ndarray | None:
    """A fine grid over x, if the value at a point does not depend on the other points."""
    x = fit._observed.x
    space = np.geomspace if logarithmic else np.linspace
    grid = space(np.nanmin(x), np.nanmax(x), _SMOOTH_POINTS)
    try:
        again = fit.predict(np.concatenate([grid, x]))[_SMOOTH_POINTS:]
        close = np.allclose(again, curve, 1e-4, 1e-6 * np.nanmax(np.abs(curve)), equal_nan=True)
    except Exception:  # it may take no x but its own
        return None
    return grid if close else None


def _draw_image(fit: CurveFit, panels: Any) -> Any:
    y, (curve, residuals, label) = fit._observed.y, _residuals(fit)
    if y.dtype.kind == "c":
        y, curve, residuals = np.abs(y), np.abs(curve), np.abs(residuals)
    axes = panels(1, 3, (10, 3))
    (low, high), largest = _limits(np.stack([y, curve]), 0), _limits(np.abs(residuals), 0)[1]
    images = {"data": y, _warning(fit) or "fit": curve}
    for one, (title, image) in zip(axes, images.items(), strict=False):
        _show(one, image, title, vmin=low, vmax=high)
    _show(axes[2], residuals, label, cmap="RdBu_r", vmin=-largest, vmax=largest)
    return axes


def _draw_many(fit: CurveFit, chosen: np.ndarray, panels: Any) -> Any:
    """What did not converge is left blank."""
    held = (*fit._setup.fixed, *fit._setup.shared)
    shown = {name: values for name, values in fit.params.items() if name not in held}
    shown["reduced χ²"] = fit.reduced_chi2
    rows = -(-len(shown) // _PANELS_IN_A_ROW)
    columns = -(-len(shown) // rows)
    axes, good = panels(rows, columns, (3.2 * columns, 2.7 * rows)), fit.success.ravel()[chosen]
    for one, (name, values) in zip(axes, shown.items(), strict=False):
        values = np.where(good, values.ravel()[chosen], np.nan)
        low, high = _limits(values, 1 if values.size > 200 else 0)
        if chosen.ndim == 2:
            _show(one, values, name, vmin=low, vmax=high)
        else:
            margin = 1e-6 * max(abs(low), abs(high))
            one.hist(values[np.isfinite(values)], bins=40, range=(low - margin, high + margin))
            one.set(xlabel=name, ylabel="members" if one is axes[0] else None)
    for spare in axes[len(shown) :]:
        spare.remove()
    return axes


def _limits(values: np.ndarray, percent: float) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, [percent, 100 - percent]) if len(values) else (0, 1)
    return float(low), float(high)


def _show(axes: Any, image: np.ndarray, title: str, **options: Any) -> None:
    picture = axes.imshow(image, interpolation="nearest", **options)
    axes.set(title=title, xticks=[], yticks=[])
    axes.figure.colorbar(picture, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
