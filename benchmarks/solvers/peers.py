"""SciPy and Optimistix as functions (start, data) -> x, with exact Jacobians."""

import jax
import numpy as np
import optimistix
import scipy.optimize


def scipy_solver(residual, tol=1e-8, max_steps=None, method="trf"):
    values, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))

    def solve(start, data):
        if not np.isfinite(values(start, data)).all():
            return start
        return scipy.optimize.least_squares(
            lambda x: np.array(values(x, data)),
            start,
            lambda x: np.array(jacobian(x, data)),
            method=method,
            ftol=tol,
            xtol=tol,
            gtol=tol,
            max_nfev=max_steps,
        ).x

    return solve


def optimistix_solver(residual, tol, max_steps=256, **options):
    solver = optimistix.LevenbergMarquardt(tol, tol, **options)

    @jax.jit
    def solve(start, data):
        return optimistix.least_squares(
            residual, solver, start, data, max_steps=max_steps, throw=False
        ).value

    return solve
