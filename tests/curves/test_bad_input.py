"""Mistakes are refused with their remedy; signatures are read as SciPy reads them."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds

import jaxdescent as jd
from jaxdescent.curves.parameters import read_parameters

T, Y = np.linspace(0, 1, 6), np.ones((4, 6))


def line(x, slope, offset):
    return slope * x + offset


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": lambda x, a: np.exp(a * x)}, "jnp.exp for np.exp"),
        ({"model": lambda x, a: x if a > 0 else -x}, "jnp.where"),
        ({"model": lambda x, *p: x}, "pass p0"),
        ({"model": lambda x, p: p[0] * x, "p0": [1, 2]}, "an argument of its own"),
        ({"model": lambda x, a: None}, "must return an array"),
        ({"model": lambda x, a: 1j * a * x}, "both real or both complex"),
        ({"y": Y.T}, "move the axis of the points to the end"),
        ({"y": 1.0}, "too few axes"),
        ({"x": np.ones((3, 6))}, r"x has shape \(3, 6\), which does not broadcast"),
        ({"x": np.arange(6).astype("datetime64[s]")}, "Convert them to numbers"),
        ({"p0": {"slop": 1}}, r"'slop', but the model's parameters are \['slope', 'offset'\]"),
        ({"p0": [np.nan, 1]}, "finite"),
        ({"p0": [np.ones(3), 1]}, r"p0\['slope'\] has shape"),
        ({"p0": [5, 0], "bounds": (0, 1)}, "5 for 'slope', outside its bounds"),
        ({"p0": [0.5, np.arange(4)], "bounds": (0, 2)}, r"in member \(3,\)"),
        ({"bounds": [(0, 5), (1, 2)]}, "all lower ones"),
        ({"bounds": {"slope": 1}}, "must be a pair"),
        ({"fixed": ["slope"]}, "has no value"),
        ({"fixed": [True, False]}, "by name or position"),
        ({"fixed": {0: 1, 1: 1}}, "every parameter"),
        ({"fixed": {0: 1}, "shared": "slope"}, "both fixed and shared"),
        ({"shared": "slope", "bounds": {0: (0, np.arange(1, 5))}}, "same for all members"),
        ({"sigma": np.ones(4)}, r"sigma\[..., None\]"),
        ({"sigma": T}, "sigma must be positive"),
        ({"sigma": np.ones((6, 6))}, "positive definite"),
        ({"sigma": 1, "noise": "poisson"}, "leave sigma out"),
        ({"noise": "rician"}, "one of"),
        ({"mask": np.ones(5, bool)}, "to choose members"),
        ({"mask": np.arange(4)}, "boolean"),
        ({"loss": "arctan"}, "jd.Huber"),
        ({"search": 0}, "at least 1"),
        ({"full_output": True}, r"\.status"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.curve_fit(**{"model": line, "x": T, "y": Y} | options)


def with_defaults(x, a, b=2.0, table=T, *, c, d=1):
    pass


@pytest.mark.parametrize(
    ("model", "p0", "names", "positional"),
    [
        (with_defaults, None, "abc", 2),
        (with_defaults, {"d": 1}, "abcd", 2),
        (functools.partial(with_defaults, c=0), [1], "a", 1),
        (functools.partial(line, slope=1), None, ["offset"], 0),
        (lambda x, a, *p: x, np.ones((5, 3)), ["a", "p0", "p1"], 3),
        (lambda x, **named: x, pd.Series({"u": 1, "v": 2}), "uv", 0),
    ],
)
def test_parameters_come_from_the_signature(model, p0, names, positional):
    assert read_parameters(model, p0, None, None, ()).signature == (tuple(names), positional)


@pytest.mark.parametrize(
    "bounds",
    [
        {"slope": (0, None)},
        ({0: 0}, None),
        ([0, -np.inf], np.inf),
        np.array([[0, -np.inf], [np.inf, np.inf]]),
        Bounds([0, -np.inf]),
    ],
)
def test_the_forms_of_bounds(bounds):
    parameters = read_parameters(line, None, bounds, None, ())
    assert (parameters.lower, parameters.upper) == ({"slope": 0}, {})
