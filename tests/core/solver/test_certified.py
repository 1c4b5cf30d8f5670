"""Certified values and published minima."""

import jax
import numpy as np
import pytest

import jaxdescent as jd
from benchmarks.solvers import mgh_problems, nist_problems

HARDEST = ["Bennett5", "BoxBOD", "ENSO", "Eckerle4", "Hahn1", "Lanczos3", "MGH09", "MGH10", "MGH17"]


@pytest.mark.parametrize("name", HARDEST)
def test_nist(name, data_dir):
    problem = nist_problems.load(data_dir / "nist", name)
    for start in problem.starts:
        solution = jd.least_squares(problem.residual, start, problem.data)
        assert solution.success and nist_problems.digits(solution.x, problem.certified) >= 6
    errors = jd.covariance(problem.residual, solution.x, problem.data).standard_errors
    assert nist_problems.digits(errors, problem.deviations) >= 5


@pytest.mark.parametrize(
    "name", ["brown_badly_scaled", "powell_singular", "brown_dennis", "linear_rank_one_with_zeros"]
)
def test_more_garbow_hillstrom(name):
    problem = mgh_problems.PROBLEMS[name]
    for start in mgh_problems.starts(problem):
        solution = jd.least_squares(problem.residual, start)
        assert solution.success and mgh_problems.reached(problem, solution.x)


def test_columns_that_have_shrunk_by_many_orders_do_not_hold_their_parameters():
    problem = mgh_problems.PROBLEMS["chebyquad"]
    # The path is chaotic, so one start would prove nothing. With stale columns, a quarter arrive.
    starts = mgh_problems.starts(problem)[1:2] * np.random.default_rng(0).normal(1, 1e-6, (20, 8))
    solutions = jax.vmap(lambda start: jd.least_squares(problem.residual, start))(starts)
    assert sum(mgh_problems.reached(problem, x) for x in solutions.x[solutions.success]) >= 16
