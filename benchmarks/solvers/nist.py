"""NIST's 27 certified regression problems, from both starts, beside SciPy and Optimistix."""

import functools
import warnings

import jax
import numpy as np

import jaxdescent as jd
from benchmarks import common
from benchmarks.solvers import nist_problems, peers
from benchmarks.solvers.nist_problems import digits


def ours(residual, tol):
    return lambda start, data: jd.least_squares(residual, start, data, tol=tol).x


SOLVERS = {
    "jaxdescent, default": functools.partial(ours, tol=None),
    "jaxdescent, tol=0": functools.partial(ours, tol=0.0),
    "SciPy, default": peers.scipy_solver,
    "SciPy, tolerances 1e-15": functools.partial(peers.scipy_solver, tol=1e-15, max_steps=10_000),
    "Optimistix, tolerances 1e-15": functools.partial(
        peers.optimistix_solver, tol=1e-15, max_steps=10_000
    ),
}


def error_digits(problem, tol):
    x = ours(problem.residual, tol)(problem.starts[0], problem.data)
    errors = jd.covariance(problem.residual, x, problem.data).standard_errors
    return f"{digits(errors, problem.deviations):.1f}"


def main():
    flags = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    folder = common.data_dir() / "nist"
    scores, times, rows = {name: [] for name in SOLVERS}, dict.fromkeys(SOLVERS, 0.0), []
    for name in list(nist_problems.MODELS)[: 2 if flags.quick else None]:
        problem = nist_problems.load(folder, name)
        for label, build in SOLVERS.items():
            solve = build(problem.residual)
            solve(problem.certified, problem.data)  # compiles
            for start in problem.starts:
                x, seconds = common.timed(solve, start, problem.data, repeats=1)
                scores[label].append(digits(x, problem.certified))
                times[label] += seconds
        found = [f"{a:.1f}, {b:.1f}" for *_, a, b in scores.values()]
        rows.append([name, *found[:2], *(error_digits(problem, tol) for tol in (None, 0.0))])
    header = ["Problem", "Digits, default", "tol=0", "Of standard errors, default", "tol=0"]
    common.print_table(header, rows)

    summary = []
    for label, values in scores.items():
        values, ratio = np.array(values), times[label] / times["jaxdescent, default"]
        counts = [f"{np.sum(values >= least)} of {len(values)}" for least in (4, 6)]
        summary.append([label, *counts, f"{values.mean():.2f}", f"{ratio:.1f}"])
    common.print_table(["Solver", "4 digits", "6 digits", "Mean digits", "Time ÷ ours"], summary)


if __name__ == "__main__":
    main()
