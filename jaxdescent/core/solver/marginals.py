"""`covariance` for `ResidualBlocks`: marginal blocks, without the whole matrix."""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxdescent.core.linear.dense import Vector
from jaxdescent.core.linear.sparse.matrix import Blocks, Rows
from jaxdescent.core.linear.sparse.pattern import Parts, Pattern
from jaxdescent.core.linear.sparse.pseudoinverse import PseudoInverse
from jaxdescent.core.linear.sparse.solvers import equilibrated, in_float64
from jaxdescent.core.problems.block_formulation import BlockFormulation, formulate
from jaxdescent.core.problems.block_problem import BlockProblem
from jaxdescent.core.problems.block_residuals import Kind
from jaxdescent.core.problems.blocks import as_index, check_range, is_pair
from jaxdescent.core.problems.functions import Flat
from jaxdescent.core.problems.losses import noise_variance
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import array_module, as_array, is_traced


class Marginals(NamedTuple):
    matrix: Any  # a stack of blocks for each variable; or one matrix, for the chosen blocks
    standard_errors: PyTree
    rank: Int[Array, ""]
    # For two variables that share residuals: the indices of each two blocks that do, and the
    # covariance between those.
    between: dict[tuple[str, str], tuple[Array, Array, Blocks]]


def marginals(
    blocks: Any,
    x: Any,
    *,
    sigma: Any = None,
    mask: Any = None,
    of: Any = None,
    linear_solver: str = "auto",
    **options: Any,
) -> Marginals:
    """The arguments are those of `covariance`."""
    if of is None and linear_solver in ("cg", "schur_cg"):
        raise ValueError(
            f"linear_solver={linear_solver!r} takes a solve for each column of the covariance; "
            'choose a few blocks, as of=[("poses", [0, 5])]'
        )
    solver = "direct" if linear_solver == "auto" else linear_solver
    formulation = formulate(
        blocks, x, name="x", linear_solver=solver, hold_untouched=False, **options
    )
    if mask is not None:
        many = isinstance(blocks, list | tuple)
        if many and not (isinstance(mask, list | tuple) and len(mask) == len(blocks)):
            raise ValueError("mask must be a list with an array or None for each ResidualBlocks")
        masks = [m for m, one in zip(mask, blocks, strict=True) if len(one)] if many else [mask]
        kinds = [*map(_with_mask, formulation.kinds, masks)]
        formulation = dataclasses.replace(formulation, kinds=kinds)
    return _marginals(formulation, sigma, None if of is None else _places(of, formulation))


def _with_mask(kind: Kind, mask: Any) -> Kind:
    if mask is None:
        return kind
    mask, (rows, size) = as_array("mask", mask), kind.shape
    if mask.shape[:1] != (rows,) or mask.size not in (rows, rows * size):
        raise ValueError(
            f"mask must have a row for each of the {rows} indices, with one flag or {size}; "
            f"it has shape {mask.shape}"
        )
    mask = mask.reshape(rows, -1) != 0
    loss = None if kind.loss is None else kind.loss.among(mask.mean(dtype=np.float32))
    return dataclasses.replace(kind, mask=mask, loss=loss)


def _places(of: Any, formulation: BlockFormulation) -> Int[Array, " chosen"]:
    """Where the chosen blocks lie in a flat step."""
    if not (isinstance(of, list | tuple) and of and all(map(is_pair, of))):
        raise TypeError('of must be a list of pairs (name, indices), as [("poses", [0, 5])]')
    names, start, spans, places = sorted(formulation.x0), 0, {}, []
    for key, unknown in zip(names, formulation.unknowns, strict=True):
        spans[key] = start, unknown.width
        start += len(formulation.x0[key]) * unknown.width
    for k, (key, given) in enumerate(of):
        if key not in spans:
            raise ValueError(f"of[{k}] names {key!r}, but x has only {names}")
        index, (start, width) = as_index(f"of[{k}]", given), spans[key]
        if not is_traced(index):
            check_range(f"of[{k}]", index, key, len(formulation.x0[key]))
        places.append((start + width * index.reshape(-1, 1) + np.arange(width)[None]).ravel())
    return array_module(places).concatenate(places).astype(np.int32)


@compiled
def _marginals(
    formulation: BlockFormulation, sigma: Any, chosen: Int[Array, " chosen"] | None
) -> Marginals:
    problem, x = formulation.build()
    pattern, model = problem.pattern, problem.linearize(x, "gauss_newton", False)
    free = problem.unblocked(x, -model.gradient)
    free = jnp.ones(len(model.gradient), bool) if free is None else free
    invert = partial(_invert, problem.precision(x))
    (diagonal, couplings), variances, undetermined, rank = in_float64(
        invert, pattern, model.extra, pattern.split(free), chosen
    )
    variance = _variance(problem, x, rank) if sigma is None else jnp.asarray(sigma, x.dtype) ** 2
    variance = jnp.where(jnp.isfinite(model.diagonal).all(), variance, jnp.nan)
    errors = jnp.where(undetermined, jnp.inf, jnp.sqrt(variance * variances))
    errors = jnp.where(free if chosen is None else free[chosen], errors, 0)
    errors = jnp.where(jnp.isnan(variance), jnp.nan, errors)
    diagonal, couplings = jax.tree.map(
        lambda a: jnp.where((a == 0) & ~jnp.isnan(variance), 0, variance * a), (diagonal, couplings)
    )
    if chosen is not None:
        return Marginals(diagonal, errors, rank, {})

    # A variable of the pattern may hold several of the user's, side by side.
    starts = np.cumsum([0, *map(math.prod, problem.tangent.shapes)]).tolist()
    names, columns = dict(zip(starts, sorted(formulation.x0), strict=False)), []
    for variable in pattern.variables:
        cuts = np.cumsum([0, *(width for _, width in variable.spans)]).tolist()
        columns.append(
            {names[at]: slice(*cuts[k : k + 2]) for k, (at, _) in enumerate(variable.spans)}
        )
    matrix = {
        name: blocks[:, part, part]
        for blocks, parts in zip(diagonal, columns, strict=True)
        for name, part in parts.items()
    }
    between = {
        (first, second): (*pattern.couplings[u, v][:2], blocks[:, left, right])
        for (u, v), blocks in couplings.items()
        for first, left in columns[u].items()
        for second, right in columns[v].items()
    }
    return Marginals(matrix, problem.as_parameters(errors), rank, between)  # type: ignore[arg-type]


def _invert(
    rounding: float, pattern: Pattern, kinds: list[Rows], free: Parts, chosen: Array | None
) -> tuple[tuple[Any, dict], Vector, Array, Array]:
    matrix, scales = equilibrated(pattern, kinds, free)
    inverse, dead = PseudoInverse(matrix, scales, rounding), pattern.join(scales) == 0
    undetermined = inverse.undetermined | dead
    if chosen is None:
        selected, variances, nullity = inverse.selected()
        blocks = selected.diagonal, selected.couplings
    else:
        joint, nullity, undetermined = inverse.joint(chosen), inverse.nullity, undetermined[chosen]
        blocks, variances = (joint, {}), jnp.diagonal(joint)
    return blocks, variances, undetermined, (jnp.sum(~dead) - nullity).astype(jnp.int32)


def _variance(problem: BlockProblem, x: Flat, rank: Int[Array, ""]) -> Float[Array, ""]:
    arrays, parts = jax.tree.leaves(problem.as_point(x)), []
    for kind in problem.kinds:
        residuals = kind.residuals(arrays)
        weights, slopes = jax.jvp(kind.weights, (residuals,), (residuals,))
        counted = jnp.broadcast_to(True if kind.mask is None else kind.mask, residuals.shape)
        parts.append([a.ravel() for a in (residuals, weights, slopes / kind.block, counted)])
    residuals, weights, slopes, counted = map(jnp.concatenate, zip(*parts, strict=True))
    return noise_variance(residuals, weights, slopes, counted, rank)
