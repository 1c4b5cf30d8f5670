"""A fit in words and tables."""

import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdescent.core.solver.status import Status
from jaxdescent.curves.noise import FAULTS, Fault
from jaxdescent.curves.verdict import Estimate

if TYPE_CHECKING:
    from jaxdescent.curves.result import CurveFit

_LEAST_CORRELATION = 0.1
_PERCENTILES = (5, 50, 95)


def describe(estimate: Estimate) -> str:
    """The reason for one member's status, or a line with a count for each reason."""
    codes = np.asarray(estimate.status) * len(Fault) + np.asarray(estimate.fault)

    def reason(code: int) -> str:
        status, fault = divmod(code, len(Fault))
        return FAULTS[Fault(fault)][1] if fault else Status(status).message

    if not codes.ndim:
        return reason(int(codes))
    counts = enumerate(np.bincount(codes.ravel()).tolist())
    return "\n".join(f"{n} of {codes.size}: {reason(code)}" for code, n in counts if n)


def summary(fit: "CurveFit") -> str:
    fit = jax.device_get(fit)
    function = fit._setup.model.function
    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    title = f"{'model' if name == '<lambda>' else name}(x, {', '.join(fit.names)})"
    return "\n".join(_of_many(fit, title) if fit.status.ndim else _of_one(fit, title))


def with_error(value: float, error: float) -> str:
    """A value and its error, to the error's second digit."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}" if error == 0 else f"{value:.6g} ± {error:.2g}"
    last = math.floor(math.log10(error)) - 1
    first = math.floor(math.log10(max(abs(value), error)))
    if first - last > 11:
        return f"{value:.12g} ± {error:.2g}"
    if -4 <= first < 6:
        return f"{round(value, -last):.{max(-last, 0)}f} ± {round(error, -last):.{max(-last, 0)}f}"
    digits, unit = first - last, 10.0**first
    return f"({value / unit:.{digits}f} ± {error / unit:.{digits}f})e{first:+03d}"


def _of_one(fit: "CurveFit", title: str) -> list[str]:
    rows = []
    for name in fit.names:
        note = "fixed" if name in fit._setup.fixed else "on a bound" if fit.on_bound[name] else ""
        rows.append([name, with_error(float(fit.params[name]), float(fit.errors[name])), note])
    misfit = "deviance" if fit._setup.poisson else "χ²"
    lines = [
        f"Fit of {title} to {fit.points} points: {fit.message}",
        *_aligned(rows),
        f"{misfit} {2 * fit.cost:.6g}, {fit.dof} degrees of freedom, "
        f"reduced {fit.reduced_chi2:.4g}, AIC {fit.aic:.6g}",
    ]
    errors = np.asarray(fit._estimate.errors, float)
    with np.errstate(all="ignore"):
        matrix = fit.covariance / np.outer(errors, errors)
    pairs = [(i, j) for i, j in zip(*np.triu_indices(len(errors), 1), strict=True)]
    pairs = [pair for pair in pairs if _LEAST_CORRELATION <= abs(matrix[pair]) < np.inf]
    pairs.sort(key=lambda pair: -abs(matrix[pair]))
    rows = [[f"{fit.names[i]}, {fit.names[j]}", f"{matrix[i, j]:+.3f}"] for i, j in pairs]
    return lines + (["Correlations", *_aligned(rows)] if rows else [])


def _of_many(fit: "CurveFit", title: str) -> list[str]:
    good = np.asarray(fit.success)
    lines = [f"Fits of {title} to {' × '.join(map(str, good.shape))} members"]
    if good.any():

        def spread(values: Any) -> list[str]:
            values = values[good & np.isfinite(values)]
            return [f"{v:.5g}" for v in np.percentile(values, _PERCENTILES)] if len(values) else []

        own = [name for name in fit.names if name not in fit._setup.shared]
        rows = [["converged", "5%", "median", "95%", "median error", "on a bound"]]
        for name in own:
            error = f"{np.median(fit.errors[name][good]):.2g}"
            rest = [error, f"{fit.on_bound[name][good].mean():.1%}"]
            rows.append([name, *spread(fit.params[name])])
            rows[-1] += ["fixed"] if name in fit._setup.fixed else rest
        rows.append(["reduced χ²", *spread(fit.reduced_chi2)])
        lines += _aligned(rows)
        rows = [
            [
                name,
                with_error(*(float(part[name][good][0]) for part in (fit.params, fit.errors))),
                "on a bound" if fit.on_bound[name][good][0] else "",
            ]
            for name in fit._setup.shared
        ]
        lines += ["Shared", *_aligned(rows)] if rows else []
    return lines + fit.message.splitlines()


def _aligned(rows: list[list[str]]) -> list[str]:
    count = max(map(len, rows))
    rows = [row + [""] * (count - len(row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def as_table(fit: "CurveFit", pandas: Any) -> Any:
    fit = jax.device_get(fit)
    inside = np.atleast_1d(fit._estimate.fault != Fault.MASKED)
    columns = {}
    for name in fit.names:
        columns |= {name: fit.params[name], f"{name}_error": fit.errors[name]}
    columns |= {f"{name}_on_bound": flags for name, flags in fit.on_bound.items()}
    totals = ("cost", "reduced_chi2", "aic", "points", "success")
    statuses = np.array([status.name for status in Status], object)[fit.status]
    outcome = {name: getattr(fit, name) for name in totals} | {"status": statuses}
    for name, values in outcome.items():
        columns[f"fit_{name}" if name in columns else name] = values
    columns = {name: np.atleast_1d(values)[inside] for name, values in columns.items()}
    places = inside.nonzero()
    index = pandas.MultiIndex.from_arrays(places) if inside.ndim > 1 else np.flatnonzero(inside)
    return pandas.DataFrame(columns, index)
