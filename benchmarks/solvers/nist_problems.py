"""NIST's 27 StRD nonlinear regression problems: their models, and a reader for their files."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.numpy import arctan, cos, exp, pi, polyval, sin


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b, x):
    waves = [(12.0, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def _gauss(b, x):
    peaks = sum(a * exp(-((x - centre) ** 2) / width**2) for a, centre, width in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + peaks


def _rational(b, x):
    terms = (len(b) + 1) // 2
    return polyval(b[:terms][::-1], x) / (1 + x * polyval(b[terms:][::-1], x))


def _lanczos(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Problem(NamedTuple):
    residual: Callable
    data: tuple
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def load(folder, name):
    lines = (folder / f"{name}.dat").read_text().splitlines()
    rows = [line.split("=")[1].split() for line in lines if re.match(r"\s*b\d+ *=", line)]
    parameters = np.array(rows, float).T
    header = max(i for i, line in enumerate(lines) if line.startswith("Data:"))
    y, *x = np.loadtxt(lines[header + 1 :]).T
    if name == "Nelson":
        y = np.log(y)

    def residual(b, data):
        return MODELS[name](b, data[0]) - data[1]

    return Problem(residual, (np.squeeze(x), y), parameters[:2], parameters[2], parameters[3])


def digits(found, certified):
    """Correct digits of the worst entry, up to the 11 that NIST certifies."""
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11)) if np.isfinite(error) else 0.0
