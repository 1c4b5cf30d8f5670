"""From a user's functions and pytrees to a problem on flat vectors."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdescent.core.problems.functions import Flat, ObjectiveProblem, ResidualProblem
from jaxdescent.core.problems.losses import Loss
from jaxdescent.runtime.checks import check_arity
from jaxdescent.runtime.inputs import float_width, is_traced
from jaxdescent.runtime.tracing import Closed, close
from jaxdescent.runtime.trees import Layout

Function = Callable[[Any, Any], Any]


class Formulation:
    """One call's parameters and data, from which its problem is built. Use it under a trace."""

    def __init__(
        self,
        x0: PyTree,
        args: PyTree,
        bounds: tuple[PyTree, PyTree] | None = None,
        retract: Function | None = None,
        tangent: PyTree = None,
    ) -> None:
        self.args, self.dtype, self.layout = args, float_width(x0, args), Layout.of(x0)
        self.start = self.layout.flatten(x0, self.dtype)
        self.tangent = self.layout if tangent is None else Layout.of(tangent)
        self.shared: dict[str, Any] = {"layout": self.layout, "tangent": self.tangent}
        if retract is not None:
            self.shared["retraction"] = self._retraction(retract)
        if bounds is not None:
            lower, upper = flat_bounds(bounds, self.layout, self.dtype, jnp)
            self.shared |= {"lower": lower, "upper": upper}
            self.start = jnp.where((lower <= upper).all(), self.start, jnp.nan)

    def residual_problem(
        self,
        residual: Function,
        loss: Loss | None = None,
        jacobian: Function | None = None,
        hessian: Function | None = None,
    ) -> ResidualProblem:
        block = 1 if loss is None else loss.block
        traced = self._close(residual, "residual")
        shapes = jax.tree.leaves(traced.shapes)
        if any(leaf.size % block for leaf in shapes):
            raise ValueError(
                f"loss has block={block}, which must divide the size of each residual array; "
                f"their shapes are {[leaf.shape for leaf in shapes]}"
            )
        # A complex residual is two real ones; a loss sees them as one block.
        paired = [jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in shapes]
        if loss is not None and any(paired):
            paired, block = [True] * len(shapes), 2 * block

        def stack(leaves: list[Array]) -> Array:
            parts = [_as_real(leaf, pair) for leaf, pair in zip(leaves, paired, strict=True)]
            width = float_width(parts, self.start)
            return jnp.concatenate([part.astype(width) for part in parts])

        def derivative(x: Flat) -> Float[Array, "m size"]:
            assert jacobian is not None
            rows = self._matrix("jacobian", jacobian, x, [leaf.size for leaf in shapes])
            return stack(rows).astype(self.dtype)

        return ResidualProblem(
            close(lambda x: stack([jnp.ravel(a) for a in jax.tree.leaves(traced(x))]), self.start),
            derivative=None if jacobian is None else close(derivative, self.start),
            hessian=self._hessian(hessian),
            loss=loss,
            block=block,
            **self.shared,
        )

    def objective_problem(
        self, objective: Function, gradient: Function | None, hessian: Function | None
    ) -> ObjectiveProblem:
        traced = self._close(objective, "objective")
        shapes = traced.shapes
        if any(jnp.issubdtype(a.dtype, jnp.complexfloating) for a in jax.tree.leaves(shapes)):
            raise TypeError("objective must return real numbers; it returned complex ones")
        terms = Layout.of(shapes)
        width = float_width(shapes, self.start)

        def derivative(x: Flat) -> Float[Array, "terms size"]:
            assert gradient is not None
            sizes = [math.prod(shape) for shape in terms.shapes]
            return jnp.concatenate(self._matrix("gradient", gradient, x, sizes), dtype=self.dtype)

        return ObjectiveProblem(
            close(lambda x: terms.flatten(traced(x), width), self.start),
            derivative=None if gradient is None else close(derivative, self.start),
            hessian=self._hessian(hessian),
            single=terms.size == 1,
            **self.shared,
        )

    def _close(self, function: Function, name: str) -> Closed:
        def call(x: Flat) -> PyTree:
            point = self.layout.unflatten(x)
            try:
                values = function(point, self.args)
            except TypeError as error:
                check_arity(name, function)
                _add_remedy(error, name, point)
                raise
            leaves = jax.tree.leaves(values)
            numeric = all(
                hasattr(a, "dtype") or isinstance(a, int | float | complex) for a in leaves
            )
            if not numeric or not sum(np.size(leaf) for leaf in leaves):
                raise ValueError(f"{name} must return at least one number, but returned {values!r}")
            return values

        return close(call, self.start)

    def _retraction(self, retract: Function) -> Closed:
        def move(x: Flat, step: Array) -> Flat:
            moved = retract(self.layout.unflatten(x), self.tangent.unflatten(step))
            if Layout.of(moved) != self.layout:
                raise ValueError(
                    f"retract must return a point shaped like x0, {self.layout.shapes}, "
                    f"not {Layout.of(moved).shapes}"
                )
            return self.layout.flatten(moved, self.dtype)

        return close(move, self.start, jnp.zeros(self.tangent.size, self.dtype))

    def _hessian(self, hessian: Function | None) -> Closed | None:
        if hessian is None:
            return None
        sizes = [math.prod(shape) for shape in self.layout.shapes]

        def matrix(x: Flat) -> Float[Array, "size size"]:
            return jnp.concatenate(self._matrix("hessian", hessian, x, sizes), dtype=self.dtype)

        return close(matrix, self.start)

    def _matrix(self, name: str, function: Function, x: Flat, heights: list[int]) -> list[Array]:
        """A user's derivative, as one matrix or as `jax.jacfwd` gives it, in bands of rows."""
        blocks = [*map(jnp.asarray, jax.tree.leaves(function(self.layout.unflatten(x), self.args)))]
        widths = [math.prod(shape) for shape in self.layout.shapes]
        m, n = sum(heights), sum(widths)
        if len(blocks) == 1 and blocks[0].size == m * n:
            if blocks[0].shape != (n, m) or m == n or 1 in (m, n):
                return jnp.split(blocks[0].reshape(m, n), np.cumsum(heights)[:-1].tolist())
        elif [block.size for block in blocks] == [h * w for h in heights for w in widths]:
            parts = iter(blocks)
            return [jnp.hstack([next(parts).reshape(h, w) for w in widths]) for h in heights]
        raise ValueError(
            f"{name} must return a matrix of shape {(m, n)}, or the pytree that jax.jacfwd would; "
            f"it returned shapes {[block.shape for block in blocks]}"
        )


def _add_remedy(error: TypeError, name: str, point: PyTree) -> None:
    """For the mistakes that come of a function's having been written for NumPy."""
    if isinstance(error, jax.errors.JAXTypeError):
        error.add_note(
            f"{name} is traced by JAX: use jax.numpy in place of numpy and math, and jnp.where "
            "in place of an `if` on values, or wrap it in jax.pure_callback"
        )
    elif type(point) in (list, tuple) and type(point).__name__ in str(error):
        error.add_note(f"x0 is a {type(point).__name__}, so {name} gets one too; pass an array")


def _as_real(array: Array, paired: bool) -> Array:
    if not paired:
        return array
    return jnp.stack([array.real, jnp.imag(array)], axis=1).reshape(-1, *array.shape[1:])


def flat_bounds(bounds: tuple[PyTree, PyTree], layout: Layout, dtype: Any, xp: Any) -> list[Array]:
    """Lower and upper bounds as flat vectors, computed with the array module `xp`."""
    example = jax.tree.unflatten(layout.structure, [np.empty(0)] * len(layout.shapes))
    flat = []
    for side, open_end in zip(bounds, (-np.inf, np.inf), strict=True):
        if isinstance(side, list | tuple) and isinstance(example, np.ndarray):
            side = xp.asarray(side)

        def spread(bound: Any, part: PyTree, open_end: float = open_end) -> PyTree:
            return jax.tree.map(lambda _: open_end if bound is None else bound, part)

        try:
            full = jax.tree.map(spread, side, example, is_leaf=lambda leaf: leaf is None)
            pairs = zip(jax.tree.leaves(full), layout.shapes, strict=True)
            parts = [xp.broadcast_to(xp.asarray(a, dtype), shape).ravel() for a, shape in pairs]
        except (ValueError, TypeError) as error:
            raise ValueError(
                "each side of bounds must be None, a number, or shaped like x0, "
                f"{layout.structure} with shapes {layout.shapes}"
            ) from error
        flat.append(xp.concatenate(parts))
    return flat


def check_bounds(bounds: Any, x0: PyTree) -> None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (lower, upper); use None or inf for an open side")
    if not is_traced(bounds):
        lower, upper = flat_bounds(tuple(bounds), Layout.of(x0), np.float64, np)
        for index in np.flatnonzero(~(lower <= upper))[:1]:
            raise ValueError(
                f"bounds must have lower ≤ upper, but parameter {index} has "
                f"{lower[index]:g} and {upper[index]:g}"
            )
