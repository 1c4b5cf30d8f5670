"""SciPy's spelling of a call to `curve_fit`, so that existing calls keep working."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jaxdescent.core.problems.losses import Cauchy, Huber, SoftL1

T = TypeVar("T")

_POSITIONAL = ("sigma", "absolute_sigma", "check_finite", "bounds", "method", "jac")
_RENAMED = {
    "f": "model",
    "xdata": "x",
    "ydata": "y",
    "maxfev": "max_steps",
    "max_nfev": "max_steps",
    "xtol": "tol",
}
# Derivatives are exact, scaling is automatic, there is one tolerance, and NaN is left out.
_NEEDLESS = (
    *("jac", "epsfcn", "diff_step", "x_scale", "diag", "factor", "ftol", "gtol"),
    *("check_finite", "nan_policy", "verbose"),
)
_LOSSES = {"huber": Huber, "soft_l1": SoftL1, "cauchy": Cauchy}


def accepts_scipy_options(function: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(function)
    def wrapper(*args: Any, **given: Any) -> T:
        if len(args) > 4 + len(_POSITIONAL):
            raise TypeError("curve_fit takes (model, x, y, p0); pass the rest by keyword")
        options: dict[str, Any] = {}
        for name, value in (*zip(_POSITIONAL, args[4:], strict=False), *given.items()):
            if _RENAMED.get(name, name) in options:
                raise TypeError(f"curve_fit got {_RENAMED.get(name, name)} twice")
            if name in ("maxfev", "max_nfev"):
                value = int(value) if value else None
            options[_RENAMED.get(name, name)] = value
        if options.get("nan_policy") == "raise":
            raise ValueError("NaN points are always left out; .points counts those that were used")
        if options.pop("full_output", False):
            raise TypeError("full_output is not needed: see .status, .message, .steps and .cost")
        method, loss, scale = options.get("method"), options.get("loss"), options.get("f_scale", 1)
        if method is None or (isinstance(method, str) and method in ("lm", "trf", "dogbox")):
            options.pop("method", None)
        if isinstance(loss, str) and loss in (*_LOSSES, "linear"):
            options["loss"] = _LOSSES[loss](float(scale)) if loss in _LOSSES else None
        if loss is None or isinstance(loss, str):
            options.pop("f_scale", None)
        return function(*args[:4], **{k: v for k, v in options.items() if k not in _NEEDLESS})

    return wrapper
