"""The projection residual and its derivatives, for use with solvers of one's own choosing."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxdescent.lowrank.columns import Basis, fit_columns
from jaxdescent.lowrank.hessians import KINDS, HessianKind
from jaxdescent.lowrank.inputs import as_real, in_floats, read_matrix
from jaxdescent.lowrank.observations import Observations
from jaxdescent.lowrank.problem import VariableProjection
from jaxdescent.runtime.checks import check_choice
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import float_width


def residual(
    left: ArrayLike,
    matrix: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Float[Array, "m n"]:
    """What is left of each column after its best fit by `left`: (I − Pⱼ)mⱼ (Chen, 2011, eq. 3.5).

    Pⱼ projects on the rows of `left` that column j observes. The function has the signature that
    `least_squares` and `compare` expect, and its Jacobian gives Chen's Gauss-Newton matrix.

    Args:
        left: Of shape (rows, rank). Only its span matters.
        matrix, mask, weights: As for a dense matrix in `factorize`. Errors are times √weight.

    Returns:
        The errors, shaped like `matrix`, and zero where it is missing.

    >>> matrix = jnp.array([[1.0, 2.0], [3.0, jnp.nan]])
    >>> jd.lowrank.residual(jnp.ones((2, 1)), matrix).round(3).tolist()
    [[-1.0, 0.0], [1.0, 0.0]]
    """
    return _residual(*_read(left, matrix, mask, weights))


def derivatives(
    left: ArrayLike,
    matrix: ArrayLike,
    *,
    hessian: HessianKind = "gauss_newton",
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> tuple[Float[Array, ""], Basis, Float[Array, "m rank m rank"]]:
    """The cost ½‖residual(left, matrix)‖², its gradient and a Hessian, without a Jacobian.

    These are half of those in appendix A of Chen (2011). They cannot be differentiated in reverse.

    Args:
        left, matrix, mask, weights: As for `residual`.
        hessian: `"exact"`; `"gauss_newton"` for JᵀJ; or `"kaufman"` for JᵀJ without the term of J
            that vanishes with the errors.
    """
    check_choice("hessian", hessian, KINDS)
    return _derivatives(*_read(left, matrix, mask, weights), hessian)


def _read(left: Any, matrix: Any, mask: Any, weights: Any) -> tuple[Basis, Observations]:
    if isinstance(matrix, tuple) or hasattr(type(matrix), "tocoo"):
        raise TypeError("matrix must be dense, with NaN for missing entries; see factorize")
    basis = as_real("left", left)
    dtype = float_width(basis)
    observations = in_floats(read_matrix(matrix, mask, weights, None).observations, dtype)
    if basis.ndim != 2 or not basis.size or len(basis) != observations.shape[0]:
        raise ValueError(f"left must have shape ({observations.shape[0]}, rank), not {basis.shape}")
    return basis.astype(dtype), observations


@compiled
def _residual(basis: Basis, observations: Observations) -> Float[Array, "m n"]:
    return fit_columns(observations.panels(in_order=True), basis, None).errors[0]


@compiled
def _derivatives(basis: Basis, observations: Observations, kind: HessianKind) -> tuple:
    unobserved, panels = jnp.zeros(len(basis), bool), observations.panels(in_order=False)
    problem = VariableProjection(panels, None, unobserved, jnp.zeros((), basis.dtype), kind, None)
    first_order, hessian = problem.expand(basis, kind)
    return first_order.cost, first_order.gradient, hessian
