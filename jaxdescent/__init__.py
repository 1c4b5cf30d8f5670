"""Nonlinear least squares in JAX, with classical and learned descent as one family."""

import importlib
from types import ModuleType

from jaxdescent.core.api import least_squares, minimize
from jaxdescent.core.curvature import (
    Covariance,
    as_residual,
    covariance,
    gauss_newton_hessian,
    hessian,
)
from jaxdescent.core.losses import Cauchy, Huber, SoftL1, Trimmed, Tukey
from jaxdescent.core.methods.chain import Chain
from jaxdescent.core.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.core.methods.newton import GaussNewton, Newton
from jaxdescent.core.methods.optax import Optax
from jaxdescent.core.solution import Solution
from jaxdescent.core.status import Status
from jaxdescent.io.models import load, save
from jaxdescent.study.batch import batch
from jaxdescent.study.compare import compare
from jaxdescent.study.comparison import Comparison

__version__ = "0.1.0"

_SUBPACKAGES = ("align", "io", "landmarks", "lowrank", "pose", "sdm", "study")


def __getattr__(name: str) -> ModuleType:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
