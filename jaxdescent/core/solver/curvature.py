"""Hessians and covariance. Matrices order the parameters as `ravel_pytree` does."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxdescent.core.linear import dense
from jaxdescent.core.linear.dense import Matrix
from jaxdescent.core.problems.formulation import Formulation, Function
from jaxdescent.core.problems.functions import square_roots
from jaxdescent.core.problems.problem import Curvature
from jaxdescent.core.solver.solution import describe_fields
from jaxdescent.runtime.checks import check_function, check_number
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import as_parameters, float_width
from jaxdescent.runtime.trees import Layout


def hessian(residual: Function, x: PyTree, args: PyTree = None) -> Matrix:
    """The exact Hessian of ½ Σ r²: JᵀJ + Σ rᵢ∇²rᵢ.

    >>> jd.hessian(lambda x, _: x**2 - 4, 1.0).tolist()
    [[-2.0]]
    """
    check_function("residual", residual, "(x, args)", optional=False)
    return _hessian(residual, as_parameters("x", x), args, "exact")


def gauss_newton_hessian(residual: Function, x: PyTree, args: PyTree = None) -> Matrix:
    """The Gauss-Newton Hessian JᵀJ, which is never indefinite.

    >>> jd.gauss_newton_hessian(lambda x, _: x**2 - 4, 1.0).tolist()
    [[4.0]]
    """
    check_function("residual", residual, "(x, args)", optional=False)
    return _hessian(residual, as_parameters("x", x), args, "gauss_newton")


@compiled
def _hessian(residual: Function, x: PyTree, args: PyTree, curvature: Curvature) -> Matrix:
    formulation = Formulation(x, args)
    matrix = (
        formulation.residual_problem(residual).linearize(formulation.start, curvature, False).matrix
    )
    assert matrix is not None
    return matrix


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


class Covariance(eqx.Module):
    """The uncertainty of fitted parameters.

    Attributes:
        matrix: σ²(JᵀJ)⁺. Where the rank is not full, it holds for the combinations of
            parameters that the data determine.
        standard_errors: In the structure of x; infinite for a parameter that the data leave free.
        rank: The rank of J, judged with its columns scaled to one length.
    """

    matrix: Matrix
    standard_errors: PyTree[Float[Array, "..."]]
    rank: Int[Array, ""]

    def __repr__(self) -> str:
        return describe_fields(self)


def covariance(
    residual: Function, x: PyTree, args: PyTree = None, *, sigma: float | None = None
) -> Covariance:
    """The covariance of a least-squares solution `x`, from the SVD of the Jacobian.

    Args:
        sigma: The standard deviation of each residual, if it is known. By default
            σ² = Σr² / (residuals − rank), which is infinite if no residual is to spare.

    >>> mean = jd.covariance(lambda x, y: x - y, 2.0, jnp.array([1.0, 3.0]))
    >>> mean.standard_errors.round(4).item(), mean.rank.item()
    (1.0, 1)
    """
    check_function("residual", residual, "(x, args)", optional=False)
    if sigma is not None:
        check_number("sigma", sigma)
    return _covariance(residual, as_parameters("x", x), args, sigma)


@compiled
def _covariance(residual: Function, x: PyTree, args: PyTree, sigma: float | None) -> Covariance:
    formulation = Formulation(x, args)
    cost, _, columns = formulation.residual_problem(residual).weighted_jacobian(formulation.start)
    n, m = columns.shape
    lengths = dense.nonzero(jnp.linalg.norm(columns, axis=1))
    columns = columns / lengths[:, None]
    _, values, vt = dense.singular_values(jnp.pad(columns.T, ((0, max(n - m, 0)), (0, 0))))
    null, directions = values == 0, vt.T / lengths[:, None]
    rank = jnp.sum(~null, dtype=jnp.int32)
    if sigma is None:
        variance = jnp.where(m > rank, 2 * cost / (m - rank).astype(cost.dtype), jnp.inf)
    else:
        variance = jnp.asarray(sigma, cost.dtype) ** 2
    root = directions * dense.reciprocal(values)[None]
    errors = jnp.sqrt(variance * jnp.sum(root**2, axis=1))
    free = jnp.sum(jnp.where(null[:, None], vt**2, 0), axis=0) > jnp.finfo(cost.dtype).eps ** 0.75
    root = dense.without_null_part(root, directions, null)
    broken = ~jnp.isfinite(columns).all()
    matrix = jnp.where(broken, jnp.nan, variance * (root @ root.T))
    errors = jnp.where(broken, jnp.nan, jnp.where(free, jnp.inf, errors))
    return Covariance(matrix, formulation.layout.unflatten(errors), rank)
