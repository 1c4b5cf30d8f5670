"""One interface to the block-sparse solvers."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, PyTree

from jaxdescent.core.linear.conjugate_gradients import conjugate_gradients
from jaxdescent.core.linear.dense import Vector, nonzero
from jaxdescent.core.linear.sparse.matrix import (
    BlockMatrix,
    Rows,
    apply,
    assemble,
    diagonals,
    dot,
    inner,
    inverse_roots,
)
from jaxdescent.core.linear.sparse.pattern import Parts, Pattern, Solver
from jaxdescent.core.linear.sparse.schur import Elimination
from jaxdescent.core.linear.sparse.suitesparse import SparseFactor

# The share of the residual that conjugate gradients may leave: in a step that makes headway, in
# one that may be the last, and in a derivative or a covariance.
_ROUGH, _FINE, _EXACT = 0.1, 1e-4, 1e-10
_MOST_ITERATIONS = 20_000


class Answer(NamedTuple):
    parts: Parts
    found: Bool[Array, ""]  # false if an iterative solver gave up
    convex: Bool[Array, ""]  # false if it met negative curvature


class Factored:
    """A matrix of about unit diagonal, ready to be solved with. It may be singular.

    The diagonal is raised by a bound on the rounding in its sums, so that a semidefinite matrix
    can be factored. A free gauge then needs no treatment: the gradient has no part along it.
    """

    def __init__(
        self,
        matrix: BlockMatrix,
        definite: bool,
        solver: Solver | None = None,
        regular: Bool[Array, ""] | bool = False,
    ) -> None:
        """A matrix that is known to be `regular` is shifted only if a failure would raise."""
        self.definite, self.solver = definite, solver or matrix.pattern.solver
        self.matrix, dtype = matrix, matrix.diagonal[0].dtype
        self.eps = float(jnp.finfo(dtype).eps)
        unit = jnp.where(regular & (self.solver != "sparse_cholesky"), 0, self.eps).astype(dtype)
        self.shifts = [
            jnp.broadcast_to(unit * (256 + degree.astype(dtype))[:, None], blocks.shape[:2])
            for degree, blocks in zip(matrix.pattern.degrees, matrix.diagonal, strict=True)
        ]
        shifted = matrix.shifted(self.shifts)
        if self.solver == "sparse_cholesky":
            self.sparse = SparseFactor(shifted, definite)
            return
        self.elimination = elimination = Elimination(shifted, definite)
        if self.solver != "schur":  # block Jacobi, on the reduced matrix
            roots = [inverse_roots(blocks)[0] for blocks in elimination.diagonal()]
            self.preconditioner = [inner(root, root) for root in roots]
        elif elimination.kept and definite:
            self.factor = lax.linalg.cholesky(elimination.complement(), symmetrize_input=False)
        elif elimination.kept:
            self.factor = jsl.lu_factor(elimination.complement())

    def solve(self, right: Parts, headway: Float[Array, ""] | None = None) -> Answer:
        """Given `headway`, a step that lowers the cost by more than that need only be rough."""
        yes = jnp.array(True)
        if self.solver == "sparse_cholesky":
            return Answer(self.sparse.solve(right), yes, yes)
        elimination = self.elimination
        whitened, reduced = elimination.reduce(right)
        if not elimination.kept:
            return Answer(elimination.restore(whitened, []), yes, yes)
        vector = elimination.flatten(reduced)
        if self.solver == "schur":
            step, found, convex = self._substitute(vector), yes, yes
        else:
            if headway is not None and whitened:
                headway -= dot(whitened, whitened) / 2
            step, found, convex = self._iterate(vector, headway)
        return Answer(elimination.restore(whitened, elimination.unflatten(step)), found, convex)

    def refined(self, right: Parts) -> Parts:
        """The solution with the shift's error taken out; NaN if it was not found."""
        parts, found, _ = self.solve(right)
        if self.solver in ("schur", "sparse_cholesky"):
            error = jax.tree.map(operator.sub, right, self.matrix(parts))
            parts = jax.tree.map(operator.add, parts, self.solve(error).parts)
        return [jnp.where(found, part, jnp.nan) for part in parts]

    def selected_inverse(self) -> BlockMatrix:
        """The blocks of the inverse on the pattern of the matrix. For the direct solvers."""
        if self.solver == "sparse_cholesky":
            return self.sparse.selected_inverse()
        size = sum(variable.size for variable in self.elimination.kept)
        identity = jnp.eye(size, dtype=self.matrix.diagonal[0].dtype)
        return self.elimination.selected_inverse(self._substitute(identity) if size else identity)

    def _substitute(self, right: Array) -> Array:
        if self.definite:
            return jsl.cho_solve((self.factor, True), right)
        return jsl.lu_solve(self.factor, right)

    def _iterate(self, right: Vector, headway: Float[Array, ""] | None) -> tuple:
        flatten, unflatten = self.elimination.flatten, self.elimination.unflatten

        def share(step: Vector) -> Array | float:
            if headway is None:
                return max(_EXACT, 100 * self.eps)
            return jnp.where(step @ right / 2 > headway, _ROUGH, _FINE)

        search, found = conjugate_gradients(
            lambda vector: flatten(self.elimination.multiply(unflatten(vector))),
            lambda vector: flatten([*map(apply, self.preconditioner, unflatten(vector))]),
            right,
            share,
            jnp.where(jnp.isfinite(right).all(), min(_MOST_ITERATIONS, 100 + 10 * len(right)), 0),
            indefinite=not self.definite,
        )
        return search.step, found, search.convex


def is_convex(matrix: BlockMatrix) -> Bool[Array, ""]:
    """Whether a matrix of about unit diagonal is positive semidefinite, as far as is known."""
    # Near a solution the curvature along a gauge is as small as the gradient, of either sign.
    slack = float(jnp.finfo(matrix.diagonal[0].dtype).eps) ** (1 / 3)
    shifts = [jnp.full(blocks.shape[:2], slack, blocks.dtype) for blocks in matrix.diagonal]
    elimination = Elimination(matrix.shifted(shifts), definite=False)
    if matrix.pattern.solver != "schur" or not elimination.kept:
        return elimination.convex
    factor = lax.linalg.cholesky(elimination.complement(), symmetrize_input=False)
    return elimination.convex & jnp.isfinite(factor).all()


def equilibrated(
    pattern: Pattern, kinds: list[Rows], free: Parts | None, shifts: Parts | None = None
) -> tuple[BlockMatrix, Parts]:
    """The shifted Hessian scaled to a unit diagonal, and the scales.

    An entry that is not `free`, or that nothing depends on, has a scale of zero and a row of the
    identity.
    """
    matrix = assemble(pattern, kinds)
    if shifts is not None:
        matrix = matrix.shifted(shifts)
    sizes = [jnp.abs(diagonals(blocks)) for blocks in matrix.diagonal]
    if free is not None:
        sizes = [jnp.where(mask, size, 0) for mask, size in zip(free, sizes, strict=True)]
    scales = [jnp.where(size != 0, lax.rsqrt(nonzero(size)), 0) for size in sizes]
    return matrix.scaled(scales).shifted([(s == 0).astype(s.dtype) for s in scales]), scales


def in_float64(function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """`function(*operands)` in float64, even with x64 off; it must close over no array.

    Normal equations square the condition number, which for a scene or a graph is more than
    float32 can hold. Only a TPU, which has no float64, has to make do.
    """
    dtype = next(leaf.dtype for leaf in jax.tree.leaves(operands) if leaf.dtype.kind == "f")
    if dtype == jnp.float64 or jax.default_backend() == "tpu":
        return function(*operands)

    def cast(tree: PyTree, to: jnp.dtype | type) -> PyTree:
        return jax.tree.map(lambda a: a.astype(to) if a.dtype.kind == "f" else a, tree)

    # One call that no transformation enters: outside the context they would narrow it again.
    @sequential_vmap
    def run(*operands: PyTree) -> PyTree:
        with jax.enable_x64(True):
            return jax.jit(lambda given: cast(function(*cast(given, jnp.float64)), dtype))(operands)

    return run(*operands)
