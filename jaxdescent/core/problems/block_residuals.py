"""The values and derivatives of residual blocks, by `vmap` of autodiff on one row."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdescent.core.linear.dense import Vector
from jaxdescent.core.linear.sparse.matrix import Rows, inner, take
from jaxdescent.core.linear.sparse.pattern import Index
from jaxdescent.core.problems import jacobians
from jaxdescent.core.problems.losses import Loss
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.runtime.branching import when
from jaxdescent.runtime.rows import in_tiles, over_rows, with_short_sums_unrolled
from jaxdescent.runtime.tracing import Closed, close
from jaxdescent.runtime.trees import all_finite

Residuals = Float[Array, "rows m"]

# Rows are differentiated in tiles of about this many entries of J, which stay in the last
# level of cache, and are still worth sharing among threads.
_TILE = 1 << 18


class Unknown(eqx.Module):
    """How the blocks of one array of `x0` move."""

    step_shape: tuple[int, ...] = eqx.field(static=True)
    retraction: Closed | None = None

    @property
    def width(self) -> int:
        return math.prod(self.step_shape)

    def move(self, block: Array, step: Array) -> Array:
        step = step.reshape(self.step_shape)
        if self.retraction is None:
            return block + step
        return self.retraction(block, step).astype(block.dtype)

    def move_all(self, blocks: Array, steps: Array) -> Array:
        return jax.vmap(self.move)(blocks, steps)

    def magnitudes(self, blocks: Array) -> Array:
        if self.retraction is None:
            return jnp.abs(blocks)
        # Every direction takes the size of its block, which for a rotation is about a radian.
        sizes = jnp.abs(blocks).reshape(len(blocks), -1).max(axis=1, keepdims=True)
        return jnp.broadcast_to(sizes, (len(blocks), self.width))


class _Row(NamedTuple):
    indices: list[Index]
    data: list[Array]
    mask: Array | None


class Kind(eqx.Module):
    """The residual blocks of one `ResidualBlocks`."""

    function: Closed  # (blocks, row of data) to a flat vector
    data: list[Array]
    loss: Loss | None
    indices: list[Index]
    unknowns: tuple[int, ...] = eqx.field(static=True)  # the array that each block is from
    # The blocks that lie side by side in each variable of the pattern.
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    block: int = eqx.field(static=True)  # how many residuals the loss takes together
    mask: Bool[Array, "rows #m"] | None = None  # the residuals that count

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indices[0]), self.function.shapes.size

    @property
    def dtype(self) -> np.dtype:
        return self.function.shapes.dtype

    @property
    def has_forward_mode(self) -> bool:
        operations = self.function.program.operations
        return "custom_vjp_call" not in operations or jacobians.has_forward_mode(self._of_vector())

    @property
    def has_reverse_mode(self) -> bool:
        operations = self.function.program.operations
        return "while" not in operations or jacobians.has_reverse_mode(self._of_vector())

    def residuals(self, arrays: list[Array]) -> Residuals:
        def at(row: _Row) -> Array:
            return self._values(self._blocks(arrays, row), row)

        return over_rows(at, self.shape[0])(self._rows)

    def cost(self, residuals: Residuals) -> Scalar:
        squares = residuals**2 if self.loss is None else self.loss(self._squares(residuals))
        return jnp.sum(squares) / 2

    def weights(self, residuals: Residuals) -> Residuals:
        if self.loss is None:
            return jnp.ones_like(residuals)
        weights = self.loss.weights(self._squares(residuals))
        return jnp.repeat(weights, self.block).reshape(residuals.shape)

    def linearize(
        self, unknowns: list[Unknown], arrays: list[Array], exact: bool, careful: bool
    ) -> tuple[Scalar, Residuals, Rows]:
        """The cost, and r and its derivatives with each residual times the root of its weight."""
        local, widths = partial(self._local, unknowns, arrays), self._widths(unknowns)
        origin, cuts = np.zeros(sum(widths), arrays[0].dtype), np.cumsum(widths)[:-1]
        forward, tile = self.has_forward_mode, max(_TILE // (self.shape[1] * sum(widths)), 16)

        # Few residuals are quicker in reverse, but there a `where` lets its other side's NaN in.
        programs = [self.function, *(unknowns[one].retraction for one in self.unknowns)]
        chooses = any(one is not None and "select_n" in one.program.operations for one in programs)
        reverse = 2 * self.shape[1] <= len(origin) and not chooses and self.has_reverse_mode

        def first_order(row: _Row) -> tuple[Array, list[Array]]:
            if reverse:
                values, pull = jax.vjp(local(row), origin)
                matrix = jax.vmap(pull)(np.eye(len(values), dtype=values.dtype))[0]
                return values, jnp.split(matrix, cuts, axis=1)
            values, columns = jacobians.jacobian(local(row), jnp.asarray(origin), forward)
            return values, jnp.split(columns.T, cuts, axis=1)

        def second_order(row: _Row, pull: Array) -> list[list[Array]]:
            slope = (jax.grad if self.has_reverse_mode else jax.jacfwd)(
                lambda s: pull @ local(row)(s)
            )
            matrix = (jax.jacfwd if forward else jax.jacrev)(slope)(origin)
            matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)  # 0·∞, as in J
            return [jnp.split(band, cuts, axis=1) for band in jnp.split(matrix, cuts)]

        residuals, slopes = in_tiles(first_order, tile, self._rows)
        if careful:
            mend = partial(self._mended, unknowns, arrays, residuals, slopes)
            slopes = when(~all_finite(slopes) & all_finite(residuals), mend, slopes)
        weights, bends = self.weights(residuals), None
        if exact:
            bends = in_tiles(second_order, tile, self._rows, weights * residuals)
            if self.loss is not None:
                bends = jax.tree.map(jnp.add, bends, self._loss_curvature(residuals, slopes))
        if self.loss is None:
            return self.cost(residuals), residuals, Rows(slopes, bends)
        roots = jnp.sqrt(weights)
        slopes = [roots[:, :, None] * slope for slope in slopes]
        return self.cost(residuals), roots * residuals, Rows(slopes, bends)

    def gradients(self, unknowns: list[Unknown], arrays: list[Array], steps: list[Array]) -> list:
        """Each row's share of the gradient after its `steps`, by forward mode alone."""

        def at(row: _Row, step: Vector) -> tuple[Array, Array]:
            return jacobians.jacobian(self._local(unknowns, arrays, row), step, forward=True)

        residuals, columns = jax.vmap(at)(self._rows, jnp.hstack(steps))
        terms = jnp.einsum("nim,nm->ni", columns, self.weights(residuals) * residuals)
        return jnp.split(terms, np.cumsum(self._widths(unknowns))[:-1], axis=1)

    @property
    def _rows(self) -> _Row:
        return _Row(self.indices, self.data, self.mask)

    def _widths(self, unknowns: list[Unknown]) -> list[int]:
        return [sum(unknowns[self.unknowns[k]].width for k in group) for group in self.groups]

    def _blocks(self, arrays: list[Array], row: _Row) -> list[Array]:
        return [take(arrays[one], at) for one, at in zip(self.unknowns, row.indices, strict=True)]

    def _values(self, blocks: list[Array], row: _Row) -> Float[Array, " m"]:
        values = self.function(blocks, row.data).astype(blocks[0].dtype)
        return values if row.mask is None else jnp.where(row.mask, values, 0)

    def _local(self, unknowns: list[Unknown], arrays: list[Array], row: _Row) -> Callable:
        """One row's residual, as a function of the steps of its blocks, group by group."""
        blocks, order = self._blocks(arrays, row), [k for group in self.groups for k in group]
        own = [unknowns[one] for one in self.unknowns]

        def at(step: Vector) -> Array:
            cuts = np.cumsum([own[k].width for k in order])[:-1]
            steps = dict(zip(order, jnp.split(step, cuts), strict=True))
            return self._values([own[k].move(b, steps[k]) for k, b in enumerate(blocks)], row)

        return at

    def _mended(
        self, unknowns: list[Unknown], arrays: list[Array], residuals: Residuals, slopes: list
    ) -> list[Array]:
        """J with finite differences where autodiff has formed 0·∞."""
        order = [k for group in self.groups for k in group]

        def mend(row: _Row, values: Array, columns: Array) -> Array:
            blocks = self._blocks(arrays, row)
            sizes = [unknowns[self.unknowns[k]].magnitudes(blocks[k][None]).ravel() for k in order]
            function, up = self._local(unknowns, arrays, row), jnp.array(True)
            return jacobians.mended(function, values, columns, jnp.concatenate(sizes), up)

        columns = jax.vmap(mend)(self._rows, residuals, jnp.concatenate(slopes, axis=2).mT)
        return jnp.split(columns.mT, np.cumsum(self._widths(unknowns))[:-1], axis=2)

    def _of_vector(self) -> Closed:
        """A stand-in for `function` that depends on one vector, to see how it differentiates."""
        inputs = self.function.program.jaxpr.invars[-len(self.unknowns) - len(self.data) :]
        types: list[Any] = [var.aval for var in inputs[: len(self.unknowns)]]

        def call(vector: Vector) -> Array:
            blocks = [jnp.full(one.shape, vector[0]) for one in types]
            return self.function(blocks, [column[0] for column in self.data])

        return close(call, jax.ShapeDtypeStruct((1,), types[0].dtype))

    def _squares(self, residuals: Residuals) -> Float[Array, " blocks"]:
        add = with_short_sums_unrolled(lambda values: jnp.sum(values**2, axis=1))
        return add(residuals.reshape(-1, self.block))

    def _loss_curvature(self, residuals: Residuals, slopes: list[Array]) -> list[list[Array]]:
        """2ρ″·(Jᵀr)(Jᵀr)ᵀ, which reweighting leaves out."""
        assert self.loss is not None
        rows, squares = len(residuals), self._squares(residuals)
        bends = jax.jvp(self.loss.weights, (squares,), (jnp.ones_like(squares),))[1]
        pulls = [
            (residuals[:, :, None] * j).reshape(rows, -1, self.block, j.shape[2]).sum(axis=2)
            for j in slopes
        ]
        return [[inner(2 * bends.reshape(rows, -1, 1) * a, b) for b in pulls] for a in pulls]
