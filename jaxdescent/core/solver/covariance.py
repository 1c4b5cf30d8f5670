"""The uncertainty of fitted parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdescent.core.linear import dense
from jaxdescent.core.linear.dense import Matrix, Vector
from jaxdescent.core.linear.sparse.pattern import LinearSolver
from jaxdescent.core.problems.blocks import (
    Blocks,
    is_blocks,
    refuse_with_blocks,
    refuse_without_blocks,
)
from jaxdescent.core.problems.bounds import read_bounds
from jaxdescent.core.problems.formulation import Formulation, Function
from jaxdescent.core.problems.jacobians import Columns
from jaxdescent.core.problems.losses import Loss, noise_variance, read_loss
from jaxdescent.core.solver.hessians import read_point
from jaxdescent.core.solver.marginals import marginals
from jaxdescent.core.solver.solution import describe_fields
from jaxdescent.runtime.checks import check_choice, check_number
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import as_array
from jaxdescent.runtime.loops import in_chunks
from jaxdescent.runtime.tracing import Closed


class Covariance(eqx.Module):
    """The uncertainty of fitted parameters.

    Attributes:
        matrix: σ²(JᵀJ)⁺, ordered as by `ravel_pytree`. Where the rank is not full, it holds for
            the combinations of parameters that the data determine. For `ResidualBlocks`, its
            blocks on the diagonal: by variable, an array shaped (count, width, width).
        standard_errors: In the structure of x; infinite for a parameter that the data leave free,
            and zero for one that bounds hold.
        rank: The rank of J, judged with its columns scaled to one length.
    """

    matrix: Any
    standard_errors: PyTree[Float[Array, "..."]]
    rank: Int[Array, ""]

    def __repr__(self) -> str:
        return describe_fields(self)


def covariance(
    residual: Function | Blocks,
    x: PyTree,
    args: PyTree = None,
    *,
    sigma: float | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    mask: PyTree = None,
    loss: Loss | None = None,
    fixed: Mapping[str, Any] | None = None,
    retract: Mapping[str, Function] | None = None,
    tangent: Mapping[str, Any] | None = None,
    of: Sequence[tuple[str, Any]] | None = None,
    linear_solver: LinearSolver = "auto",
) -> Covariance:
    """The covariance of a least-squares solution `x`, from the SVD of the Jacobian.

    Args:
        sigma: The standard deviation of each residual, if it is known. By default
            σ² = Σr² / (residuals − rank), which is infinite if no residual is to spare.
        bounds: Those of the solve. A parameter that equal bounds fix, or that the cost presses
            against a bound, is counted out: the others' errors are those with it held there.
        mask: Shaped like the residual, and true for the points that count. The rest may be NaN.
        loss: That of the solve. J is weighted as in its last step, and σ² is Huber's estimate
            for an M-estimator, which outliers do not inflate.
        fixed, retract, tangent: Those of a solve of `ResidualBlocks`. Errors are those of a step.
        of: For `ResidualBlocks`, pairs (name, indices) of the blocks whose joint covariance is
            wanted, in that order. By default `matrix` is a dict with each block's own.
        linear_solver: For `ResidualBlocks`, as for `LevenbergMarquardt`.

    >>> mean = jd.covariance(lambda x, y: x - y, 2.0, jnp.array([1.0, 3.0]))
    >>> mean.standard_errors.round(4).item(), mean.rank.item()
    (1.0, 1)
    """
    if sigma is not None:
        check_number("sigma", sigma)
        sigma = float(sigma) if isinstance(sigma, int) else sigma
    options: Any = {"fixed": fixed, "retract": retract, "tangent": tangent, "of": of}
    check_choice("linear_solver", linear_solver, get_args(LinearSolver))
    if is_blocks(residual):
        refuse_with_blocks(args=args)
        options |= {"bounds": bounds, "loss": read_loss(loss), "linear_solver": linear_solver}
        return Covariance(*marginals(residual, x, sigma=sigma, mask=mask, **options)[:3])
    named = None if linear_solver in ("auto", "direct") else linear_solver
    refuse_without_blocks(**options, linear_solver=named)
    function: Any = residual
    closed, x, dtype = read_point(function, x, args)
    mask = None if mask is None else _read_mask(mask, closed.shapes)
    return _in_chunks(closed, x, dtype, sigma, read_bounds(bounds, x), mask, read_loss(loss))


def _read_mask(mask: PyTree, shapes: PyTree) -> list[Any]:
    leaves, structure = jax.tree.flatten(shapes)
    try:
        parts = [as_array("mask", part) for part in structure.flatten_up_to(mask)]
        pairs = zip(parts, leaves, strict=True)
        if all(np.broadcast_shapes(part.shape, one.shape) == one.shape for part, one in pairs):
            return parts
    except ValueError:
        pass
    raise ValueError(f"mask must be shaped like the residual, {[one.shape for one in leaves]}")


@compiled
def _in_chunks(*arguments: Any) -> Covariance:
    return in_chunks(lambda: _covariance(*arguments))


def _covariance(
    residual: Closed,
    x: PyTree,
    dtype: Any,
    sigma: float | None,
    bounds: tuple[PyTree, PyTree] | None,
    mask: list[Array] | None,
    loss: Loss | None,
) -> Covariance:
    formulation = Formulation(x, dtype, bounds)
    point, shapes = formulation.start, jax.tree.leaves(residual.shapes)
    masks = [jnp.array(True)] * len(shapes) if mask is None else [part != 0 for part in mask]
    masks = [jnp.broadcast_to(part, one.shape) for part, one in zip(masks, shapes, strict=True)]

    def masked(x: PyTree) -> list[Array]:
        pairs = zip(masks, jax.tree.leaves(residual(x)), strict=True)
        return [jnp.where(counts, values, 0) for counts, values in pairs]

    def flags(x: PyTree) -> list[Array]:
        """Ones, in the places of the real residuals that count."""
        ones = [1 + 1j if one.dtype.kind == "c" else 1 for one in shapes]
        return [
            jnp.where(a, b, 0).astype(c.dtype) for a, b, c in zip(masks, ones, shapes, strict=True)
        ]

    counted = formulation.residual_problem(flags, loss).features(point) != 0
    if loss is not None:
        loss = loss.among(counted.mean(dtype=dtype))
    problem = formulation.residual_problem(masked, loss)
    residuals, columns = problem.differentiable_jacobian(point, jnp.zeros_like(point))
    # Squares of extreme values leave the range of floats, so everything is scaled first.
    unit = _largest(residuals)
    residuals, sizes = residuals / unit, _largest(columns)
    problem = eqx.tree_at(lambda p: p.loss, problem, loss.in_units(unit)) if loss else problem
    weighted, columns = problem.weighted(residuals, columns / sizes[:, None])
    free = problem.unblocked(point, -columns @ weighted)
    free = jnp.ones(len(point), bool) if free is None else free

    root, undetermined, rank = _inverse_root(jnp.where(free[:, None], columns, 0), sizes)
    if sigma is None:
        weights, slopes = jax.jvp(problem.weights, (residuals,), (residuals,))
        variance = noise_variance(residuals, weights, slopes / problem.block, counted, rank)
        deviation = unit * jnp.sqrt(variance)
    else:
        deviation = jnp.asarray(sigma, dtype)
    own, shortest = (jnp.where(free[:, None], part, 0) for part in root)
    scale = deviation / sizes
    errors = jnp.where(undetermined, jnp.inf, scale * jnp.sqrt(jnp.sum(own**2, axis=1)))
    matrix = (shortest @ shortest.T) * scale[:, None] * scale[None]
    broken = ~jnp.isfinite(columns).all()
    matrix = jnp.where(broken, jnp.nan, jnp.where(free[:, None] & free[None], matrix, 0))
    errors = jnp.where(broken, jnp.nan, jnp.where(free, errors, 0))
    return Covariance(matrix, formulation.layout.unflatten(errors), rank)


def _largest(values: Float[Array, "*batch m"]) -> Float[Array, "*batch"]:
    return dense.nonzero(lax.stop_gradient(jnp.abs(values).max(axis=-1)))


def _inverse_root(
    columns: Columns, sizes: Vector
) -> tuple[tuple[Matrix, Matrix], Bool[Array, " n"], Int[Array, ""]]:
    """R with RRᵀ an inverse of JᵀJ, and another for the pseudo-inverse; what is left undetermined;
    and the rank. `columns` have been divided by `sizes`, and the roots are multiplied by them."""
    n, m = columns.shape
    lengths = jnp.sqrt(dense.nonzero(jnp.sum(columns**2, axis=1)))
    tall = jnp.pad((columns / lengths[:, None]).T, ((0, max(n - m, 0)), (0, 0)))
    _, values, vt = dense.singular_values(tall)
    null, directions = values == 0, vt.T / lengths[:, None]
    root = directions * dense.reciprocal(values)[None]
    loose = jnp.sum(jnp.where(null[:, None], vt**2, 0), axis=0) > jnp.finfo(vt.dtype).eps ** 0.75
    relative = (sizes / sizes.min())[:, None]
    shortest = dense.without_null_part(root / relative, directions / relative, null) * relative
    return (root, jnp.where(null.any(), shortest, root)), loose, jnp.sum(~null, dtype=jnp.int32)
