"""A sum over residual blocks, as a problem that every method can solve."""

import operator
from collections.abc import Callable
from functools import partial, reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxdescent.core.linear.dense import Solved, Vector
from jaxdescent.core.linear.sparse import matrix as blockwise
from jaxdescent.core.linear.sparse.matrix import Rows, apply_transposed, diagonals, take
from jaxdescent.core.linear.sparse.pattern import Parts, Pattern
from jaxdescent.core.linear.sparse.solvers import Factored, equilibrated, in_float64, is_convex
from jaxdescent.core.problems.block_residuals import Kind, Unknown
from jaxdescent.core.problems.functions import Flat
from jaxdescent.core.problems.problem import Curvature, Model, Problem, Scalar, System
from jaxdescent.runtime.trees import Layout

# With more unknowns than this, a problem stops on the fall in its cost, as Ceres does.
_LARGE, _LEAST_FALL = 1000, 1e-6


class BlockProblem(Problem):
    """½ Σ ρ(r²) over residual blocks. A point is flat: each array of `x0` in turn."""

    kinds: list[Kind]
    unknowns: list[Unknown]
    pattern: Pattern
    layout: Layout = eqx.field(static=True)
    tangent: Layout = eqx.field(static=True)
    movable: Bool[Array, " n"] | None = None  # neither fixed nor untouched
    # The entries of a point that stay at their start, through which derivatives reach it.
    held: tuple[Bool[Array, " size"], Flat] | None = None
    # If false, 0·∞ in J and entries without any slope are failures, and are not looked into.
    careful: bool = eqx.field(static=True, default=True)

    @property
    def is_euclidean(self) -> bool:
        return all(unknown.retraction is None for unknown in self.unknowns)

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def has_arbitrary_origin(self) -> bool:
        return True

    @property
    def has_forward_mode(self) -> bool:
        return all(kind.has_forward_mode for kind in self.kinds)

    @property
    def has_reverse_mode(self) -> bool:
        return all(kind.has_reverse_mode for kind in self.kinds)

    def precision(self, x: Flat) -> float:
        return float(max(jnp.finfo(one.dtype).eps for one in (x, *self.kinds)))

    def function_tolerance(self, x: Flat, looseness: Scalar) -> Scalar:
        # Rounding keeps the step along a free gauge from vanishing, so small problems need one too.
        share = _LEAST_FALL * looseness * (self.tangent.size > _LARGE)
        return jnp.maximum(share, self.precision(x))

    def as_point(self, x: Flat) -> PyTree:
        return self.layout.unflatten(self._restored(x))

    def as_parameters(self, step: Vector) -> PyTree:
        return self.tangent.unflatten(step)

    def retract(self, x: Flat, step: Vector) -> Flat:
        step = self._masked(step)
        if self.is_euclidean:
            return x + step
        steps = jax.tree.leaves(self.tangent.unflatten(step))
        arrays = map(Unknown.move_all, self.unknowns, self._unflattened(x), steps)
        moved = jnp.concatenate([array.ravel() for array in arrays])
        return moved if self.held is None else jnp.where(self.held[0], x, moved)

    def magnitude(self, x: Flat) -> Vector:
        if self.is_euclidean:
            return jnp.abs(x)
        sizes = map(Unknown.magnitudes, self.unknowns, self._unflattened(x))
        return jnp.concatenate([size.ravel() for size in sizes])

    def unblocked(self, x: Flat, direction: Vector) -> Bool[Array, " n"] | None:
        free = super().unblocked(x, direction)
        if free is None or self.movable is None:
            return self.movable if free is None else free
        return free & self.movable

    def cost(self, x: Flat) -> Scalar:
        return self.cost_and_features(x)[0]

    def features(self, x: Flat) -> Float[Array, " m"]:
        return self.cost_and_features(x)[1]

    def cost_and_features(self, x: Flat) -> tuple[Scalar, Float[Array, " m"]]:
        arrays = self._arrays(x)
        residuals = [kind.residuals(arrays) for kind in self.kinds]
        cost = reduce(operator.add, map(Kind.cost, self.kinds, residuals))
        return cost, jnp.concatenate([values.ravel() for values in residuals])

    def linearize(self, x: Flat, curvature: Curvature, matrix_free: bool) -> Model:
        arrays, exact = self._arrays(x), curvature == "exact"
        costs, rows, terms = [], [], []
        for kind in self.kinds:
            cost, residuals, own = kind.linearize(self.unknowns, arrays, exact, self.careful)
            costs.append(cost)
            rows.append(own)
            terms.append([_slopes_and_sizes(own, s, residuals) for s in range(len(own.jacobians))])
        gradient, diagonal = (
            self.pattern.join(
                blockwise.summed(self.pattern, [[t[k] for t in one] for one in terms])
            )
            for k in range(2)
        )
        gradient, diagonal = self._masked(gradient), self._masked(diagonal)
        return Model(reduce(operator.add, costs), gradient, diagonal, None, rows, exact)

    def operator(self, x: Flat, model: Model) -> Callable[[Vector], Vector]:
        pattern = self.pattern
        return lambda v: pattern.join(blockwise.multiply(pattern, model.extra, pattern.split(v)))

    def solve(self, x: Flat, model: Model, system: System) -> Solved:
        # Rounding in J gives a gauge a slope, which this much damping keeps from being followed.
        shift = jnp.maximum(system.shift, self.precision(x) ** 1.35 * model.diagonal)
        free = None if system.free is None else self.pattern.split(system.free)
        split, headway = self.pattern.split, 10 * _LEAST_FALL * model.cost
        weights = split(system.metric**2) if system.needs_slope else None
        operands = self.pattern, model.extra, free, split(-model.gradient), split(shift), weights
        step, slope, found, convex = in_float64(partial(_step, model.exact), *operands, headway)
        if not model.exact:
            return Solved(step, slope, None, found)
        guess = jnp.where(step.any(), step, system.restrict(1 / system.metric))
        return Solved(step, slope, jnp.where(convex, 0, guess), found)

    def inverse_hessian(self, x: Flat, free: Bool[Array, " n"]) -> Callable[[Vector], Vector]:
        problem, x = lax.stop_gradient((self, x))
        model, split = problem.linearize(x, "exact", False), self.pattern.split
        floor = self.precision(x) ** 1.7 * model.diagonal
        operands = self.pattern, model.extra, split(self._masked(free)), split(floor)
        return lambda right: in_float64(_solution, *operands, split(right))

    def stationarity(self, x: Flat, step: Vector) -> Vector:
        if self.has_reverse_mode:
            return super().stationarity(x, step)
        pattern, arrays, step = self.pattern, self._arrays(x), self._masked(step)
        parts = pattern.split(step)
        terms = [
            kind.gradients(self.unknowns, arrays, [*map(take, [parts[v] for v in touched], rows)])
            for kind, touched, rows in zip(
                self.kinds, pattern.touched, pattern.indices, strict=True
            )
        ]
        return self._masked(pattern.join(blockwise.summed(pattern, terms)))

    def influences(self, x: Flat, parameters: Bool[Array, " n"]) -> Bool[Array, ""]:
        if not (self.careful and self.has_forward_mode):
            return self._masked(parameters).any()
        # A tangent of NaN reaches whatever depends on it, even through a factor of zero.
        origin = jnp.zeros(len(parameters), x.dtype)
        marked = jnp.where(parameters, jnp.nan, origin)
        moved = jax.jvp(lambda step: self.features(self.retract(x, step)), (origin,), (marked,))
        return jnp.isnan(moved[1]).any()

    def _masked(self, vector: Array) -> Array:
        if self.movable is None:
            return vector
        return jnp.where(self.movable, vector, jnp.zeros_like(vector))

    def _restored(self, x: Flat) -> Flat:
        return x if self.held is None else jnp.where(self.held[0], self.held[1], x)

    def _unflattened(self, x: Flat) -> list[Array]:
        return jax.tree.leaves(self.layout.unflatten(x))

    def _arrays(self, x: Flat) -> list[Array]:
        return jax.tree.leaves(self.as_point(x))


def _slopes_and_sizes(rows: Rows, s: int, residuals: Float[Array, "rows m"]) -> tuple[Array, Array]:
    jacobian = rows.jacobians[s]
    sizes = apply_transposed(jacobian**2, jnp.ones_like(residuals))
    if rows.second_order is not None:
        sizes += jnp.abs(diagonals(rows.second_order[s][s]))
    return apply_transposed(jacobian, residuals), sizes


def _times(left: Parts, right: Parts) -> Parts:
    return jax.tree.map(operator.mul, left, right)


def _step(
    exact: bool,
    pattern: Pattern,
    kinds: list[Rows],
    free: Parts | None,
    right: Parts,
    shifts: Parts,
    weights: Parts | None,
    headway: Scalar,
) -> tuple:
    matrix, scales = equilibrated(pattern, kinds, free, shifts)
    # SuiteSparse cannot say whether a matrix is definite without raising, and a method must know.
    iterative = exact and pattern.solver == "sparse_cholesky"
    factored = Factored(matrix, not exact, "cg" if iterative else None)
    parts, found, convex = factored.solve(_times(scales, right), headway)
    step = _times(scales, parts)
    slope = jnp.zeros_like(headway)
    if weights is not None:
        pushed = _times(scales, _times(weights, step))
        slope = blockwise.dot(pushed, factored.solve(pushed, slope).parts)
    return pattern.join(step), slope, found, convex & is_convex(matrix) if exact else None


def _solution(
    pattern: Pattern, kinds: list[Rows], free: Parts, shifts: Parts, right: Parts
) -> Vector:
    matrix, scales = equilibrated(pattern, kinds, free, shifts)
    parts = Factored(matrix, definite=False).refined(_times(scales, right))
    return pattern.join(_times(scales, parts))
