"""Hessians. They order the parameters as `ravel_pytree` does."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxdescent.core.linear import dense
from jaxdescent.core.linear.dense import Matrix
from jaxdescent.core.problems.formulation import Formulation, Function, capture, example_of
from jaxdescent.core.problems.objectives import square_roots
from jaxdescent.core.problems.problem import Curvature
from jaxdescent.runtime.checks import check_function
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import as_parameters, float_width
from jaxdescent.runtime.tracing import Closed
from jaxdescent.runtime.trees import Layout


def hessian(residual: Function, x: PyTree, args: PyTree = None) -> Matrix:
    """The exact Hessian of ½ Σ r²: JᵀJ + Σ rᵢ∇²rᵢ.

    >>> jd.hessian(lambda x, _: x**2 - 4, 1.0).tolist()
    [[-2.0]]
    """
    return _hessian(*read_point(residual, x, args), "exact")


def gauss_newton_hessian(residual: Function, x: PyTree, args: PyTree = None) -> Matrix:
    """The Gauss-Newton Hessian JᵀJ, which is never indefinite.

    >>> jd.gauss_newton_hessian(lambda x, _: x**2 - 4, 1.0).tolist()
    [[4.0]]
    """
    return _hessian(*read_point(residual, x, args), "gauss_newton")


def read_point(residual: Function, x: PyTree, args: PyTree) -> tuple[Closed, PyTree, Any]:
    """The residual with its data, the checked point, and the float type to work in."""
    x = as_parameters("x", x)
    dtype = float_width(x, args)
    return capture("residual", residual, example_of(x, dtype), args), x, dtype


@compiled
def _hessian(residual: Closed, x: PyTree, dtype: Any, curvature: Curvature) -> Matrix:
    formulation = Formulation(x, dtype)
    problem, point = formulation.residual_problem(residual), formulation.start
    if curvature == "gauss_newton":
        columns = problem.differentiable_jacobian(point, jnp.zeros_like(point))[1]
        return columns @ columns.T
    fixed, at = lax.stop_gradient((problem, point))
    matrix, mended = problem.exact_hessian(point), fixed.linearize(at, "exact", False).matrix
    assert mended is not None
    return jnp.where(jnp.isfinite(matrix + matrix.T), (matrix + matrix.T) / 2, mended)


def as_residual(terms: Function) -> Function:
    """Turn non-negative terms f = terms(x, args) into residuals √(2f), so that ½ Σ r² = Σ f.

    Their Gauss-Newton Hessian is Σ ∇f∇fᵀ / 2f (Chen, 2011, section 2.1). Where a term is zero
    it takes the limit of that quotient. A negative term gives NaN.

    >>> residual = jd.as_residual(lambda x, _: 3 * (x - 1) ** 2)
    >>> jd.gauss_newton_hessian(residual, 1.0).round(4).tolist()
    [[6.0]]
    """
    check_function("terms", terms, "(x, args)", optional=False)
    return _Rooted(terms)


class _Rooted(eqx.Module):
    terms: Function

    def __call__(self, x: PyTree, args: PyTree) -> Float[Array, " terms"]:
        layout = Layout.of(x)

        def flat_terms(vector: dense.Vector) -> Float[Array, " terms"]:
            values = self.terms(layout.unflatten(vector), args)
            return Layout.of(values).flatten(values)

        return square_roots(flat_terms, layout.flatten(x, float_width(x, args)))
