"""The 35 problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), numbered as they are there.

Where the paper leaves a size open, it is one for which the paper gives the minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, sin


class Problem(NamedTuple):
    residual: Callable
    start: np.ndarray
    minimum: float  # of Σr², to the six digits printed


PROBLEMS = {}


def problem(start, minimum=0.0):
    def register(function):
        def residual(x, _=None):
            parts = function(x)
            return jnp.hstack(parts) if isinstance(parts, tuple) else parts

        PROBLEMS[function.__name__] = Problem(residual, np.array(start, float), minimum)
        return function

    return register


def count(n):
    return np.arange(1.0, n + 1)


def numbers(text):
    return np.array(text.split(), float)


@problem([-1.2, 1])
def rosenbrock(x):
    return 10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]


@problem([0.5, -2])
def freudenstein_roth(x):
    a, b = x
    return -13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b


@problem([0, 1])
def powell_badly_scaled(x):
    return 1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001


@problem([1, 1])
def brown_badly_scaled(x):
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


@problem([1, 1])
def beale(x):
    return tuple(y - x[0] * (1 - x[1] ** i) for i, y in enumerate([1.5, 2.25, 2.625], 1))


@problem([0.3, 0.4], 124.362)
def jennrich_sampson(x):
    i = count(10)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


@problem([-1, 0, 0])
def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0.0)
    return 10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]


@problem([1, 1, 1], 8.21487e-3)
def bard(x):
    y = numbers(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")
    u = count(15)
    return y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


@problem([0.4, 1, 0], 1.12793e-8)
def gaussian(x):
    half = numbers(".0009 .0044 .0175 .0540 .1295 .2420 .3521")
    t = (8 - count(15)) / 2
    return x[0] * exp(-x[1] * (t - x[2]) ** 2 / 2) - np.r_[half, 0.3989, half[::-1]]


@problem([0.02, 4000, 250], 87.9458)
def meyer(x):
    y = numbers(
        "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
    )
    return x[0] * exp(x[1] / (45 + 5 * count(16) + x[2])) - y


@problem([5, 2.5, 0.15])
def gulf(x):
    t = count(10) / 100
    y = 25 + (-50 * np.log(t)) ** (2 / 3)
    return exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t


@problem([0, 10, 20])
def box_3d(x):
    t = count(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


@problem([3, -1, 0, 1])
def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


@problem([-3, -1, -3, -1])
def wood(x):
    a, b, c, d = x
    valleys = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return *valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5


@problem([0.25, 0.39, 0.415, 0.39], 3.07505e-4)
def kowalik_osborne(x):
    y = numbers(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
    u = numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@problem([25, 5, -5, -1], 85822.2)
def brown_dennis(x):
    t = count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@problem([0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5)
def osborne_1(x):
    y = numbers(
        "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 "
        "478 467 457 448 438 431 424 420 414 411 406"
    )
    t = 10 * (count(33) - 1)
    return y / 1000 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


@problem([1, 2, 1, 1, 1, 1])
def biggs_exp6(x):
    t = count(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


@problem([1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2)
def osborne_2(x):
    y = numbers(
        "1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 "
        "649 694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 "
        "653 672 708 633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54"
    )
    t = (count(65) - 1) / 10
    peaks = sum(x[k] * exp(-((t - x[k + 7]) ** 2) * x[k + 4]) for k in (1, 2, 3))
    return y / 1000 - x[0] * exp(-t * x[4]) - peaks


@problem(np.zeros(9), 1.39976e-6)
def watson(x):
    powers = np.vander(count(29) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (count(len(x) - 1) * x[1:])
    return slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1


@problem([-1.2, 1] * 5)
def extended_rosenbrock(x):
    return rosenbrock(x)


@problem([3, -1, 0, 1] * 3)
def extended_powell_singular(x):
    return powell_singular(x)


@problem(count(10), 7.08765e-5)
def penalty_1(x):
    return 1e-5**0.5 * (x - 1), x @ x - 0.25


@problem(np.full(10, 0.5), 2.93660e-4)
def penalty_2(x):
    i, grown = count(len(x)), exp(x / 10)
    pairs = grown[1:] + grown[:-1] - np.exp(i[1:] / 10) - np.exp(i[:-1] / 10)
    singles = grown[1:] - np.exp(-0.1)
    return x[0] - 0.2, 1e-5**0.5 * pairs, 1e-5**0.5 * singles, i[::-1] @ x**2 - 1


@problem(1 - count(10) / 10)
def variably_dimensioned(x):
    total = count(len(x)) @ (x - 1)
    return x - 1, total, total**2


@problem(np.full(10, 0.1))
def trigonometric(x):
    return len(x) - cos(x).sum() + count(len(x)) * (1 - cos(x)) - sin(x)


@problem(np.full(10, 0.5))
def brown_almost_linear(x):
    return x[:-1] + x.sum() - len(x) - 1, x.prod() - 1


GRID = count(10) / 11


@problem(GRID * (GRID - 1))
def discrete_boundary_value(x):
    padded = jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + GRID[0] ** 2 * (x + GRID + 1) ** 3 / 2


@problem(GRID * (GRID - 1))
def discrete_integral_equation(x):
    kernel = np.minimum.outer(GRID, GRID) * (1 - np.maximum.outer(GRID, GRID))
    return x + GRID[0] / 2 * kernel @ (x + GRID + 1) ** 3


@problem(-np.ones(10))
def broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@problem(-np.ones(10))
def broyden_banded(x):
    offset = np.subtract.outer(count(len(x)), count(len(x)))
    band = ((offset >= -1) & (offset <= 5) & (offset != 0)).astype(float)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@problem(np.ones(5), 10 - 5)
def linear_full_rank(x):
    return jnp.pad(x, (0, 5)) - 2 / 10 * x.sum() - 1


@problem(np.ones(5), 10 * 9 / (2 * 21))
def linear_rank_one(x):
    return count(10) * (count(5) @ x) - 1


@problem(np.ones(5), (100 + 30 - 6) / (2 * 17))
def linear_rank_one_with_zeros(x):
    return np.r_[0, count(8), 0] * (count(5)[1:-1] @ x[1:-1]) - 1


@problem(count(8) / 9, 3.51687e-3)
def chebyquad(x):
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else -1 / (i**2 - 1) for i in range(1, len(x) + 1)]
    return jnp.stack(polynomials[1:]).mean(axis=1) - np.array(integrals)


def starts(problem):
    """1, 10 and 100 times the standard start; where that is zero, a vector of the factor."""
    base = problem.start if problem.start.any() else np.ones_like(problem.start)
    return np.stack([problem.start, 10 * base, 100 * base])


def reached(problem, x):
    """Whether Σr² at `x` is the known minimum, to the digits that are printed of it."""
    total = float(np.sum(np.square(problem.residual(jnp.asarray(x)))))
    return total <= problem.minimum * (1 + 1e-4) + 1e-12
