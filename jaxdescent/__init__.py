"""Nonlinear least squares in JAX, with classical and learned descent as one family."""

import importlib
from types import ModuleType

__version__ = "0.1.0"

_SUBPACKAGES = ("align", "io", "landmarks", "lowrank", "pose", "sdm", "study")


def __getattr__(name: str) -> ModuleType:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
