"""Nonlinear least squares in JAX, with classical and learned descent as one family."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxdescent.core.methods.chain import Chain
from jaxdescent.core.methods.dogleg import Dogleg
from jaxdescent.core.methods.iterate import Iterate, Trial
from jaxdescent.core.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.core.methods.method import Method
from jaxdescent.core.methods.newton import GaussNewton, Newton
from jaxdescent.core.methods.optax import Optax
from jaxdescent.core.problems.blocks import ResidualBlocks
from jaxdescent.core.problems.losses import Cauchy, Huber, SoftL1, Trimmed, Tukey
from jaxdescent.core.solver.api import least_squares as _least_squares
from jaxdescent.core.solver.api import minimize
from jaxdescent.core.solver.covariance import Covariance, covariance
from jaxdescent.core.solver.hessians import as_residual, gauss_newton_hessian, hessian
from jaxdescent.core.solver.solution import Solution
from jaxdescent.core.solver.status import Status
from jaxdescent.curves.api import curve_fit as _curve_fit
from jaxdescent.curves.result import CurveFit
from jaxdescent.io.models import load, save
from jaxdescent.io.progress import with_progress_bar as _with_progress_bar
from jaxdescent.plots import curves as _curves  # noqa: F401  (it gives CurveFit its plot)
from jaxdescent.runtime.batch import batch as _batch
from jaxdescent.study.compare import compare
from jaxdescent.study.comparison import Comparison

if TYPE_CHECKING:
    from jaxdescent import align, io, landmarks, lowrank, pose, sdm, study

__version__ = "0.1.0"

least_squares = _with_progress_bar(_least_squares)
batch = _with_progress_bar(_batch)
curve_fit = _with_progress_bar(_curve_fit, on_long_jobs=True)

__all__ = [
    "Cauchy",
    "Chain",
    "Comparison",
    "Covariance",
    "Dogleg",
    "CurveFit",
    "GaussNewton",
    "Huber",
    "Iterate",
    "LevenbergMarquardt",
    "Method",
    "Newton",
    "Optax",
    "ResidualBlocks",
    "SoftL1",
    "Solution",
    "Status",
    "Trial",
    "Trimmed",
    "Tukey",
    "align",
    "as_residual",
    "batch",
    "compare",
    "covariance",
    "curve_fit",
    "gauss_newton_hessian",
    "hessian",
    "io",
    "landmarks",
    "least_squares",
    "load",
    "lowrank",
    "minimize",
    "pose",
    "save",
    "sdm",
    "study",
]


def __getattr__(name: str) -> ModuleType:
    """The applications are imported when they are first used."""
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
