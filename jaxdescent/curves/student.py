"""Quantiles of Student's t, for confidence intervals."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxdescent.runtime.inputs import array_module


def normal_factor(level: float) -> float:
    """The half-width, in standard deviations, of the interval that holds `level`."""
    return -NormalDist().inv_cdf((1 - level) / 2)


def student_factor(level: float, dof: Any) -> Any:
    """As `normal_factor`, for whole degrees of freedom: to five digits, by Hill's algorithm 396."""
    xp, tails, z = array_module(dof), 1 - level, -normal_factor(level)
    n = xp.maximum(dof, 3) * 1.0
    a = 1 / (n - 0.5)
    b = 48 / a**2
    c = ((20700 * a / b - 98) * a - 16) * a + 96.36
    d = ((94.5 / (b + c) - 3) / b + 1) * xp.sqrt(a * math.pi / 2) * n
    y = (d * tails) ** (2 / n)

    c = c + xp.where(n < 5, 0.3 * (n - 4.5) * (z + 0.6), 0)
    c = (((0.05 * d * z - 5) * z - 7) * z - 2) * z + b + c
    near = (((((0.4 * z**2 + 6.3) * z**2 + 36) * z**2 + 94.5) / c - z**2 - 3) / b + 1) * z
    far = 1 / (((n + 6) / (n * y) - 0.089 * d - 0.822) * (n + 2) * 3) + 0.5 / (n + 4)
    far = (far * y - 1) * (n + 1) / (n + 2) + 1 / y
    factor = xp.sqrt(n * xp.where(y > 0.05 + a, xp.expm1(a * near**2), far))

    factor = xp.where(dof == 2, math.sqrt(2 / (tails * (2 - tails)) - 2), factor)
    factor = xp.where(dof == 1, 1 / math.tan(tails * math.pi / 2), factor)
    return xp.where(dof < 1, np.inf, factor)
