"""From a user's functions and pytrees to a problem on flat vectors."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdescent.core.problems.bounds import flat_bounds
from jaxdescent.core.problems.functions import Flat
from jaxdescent.core.problems.losses import Loss
from jaxdescent.core.problems.objectives import ObjectiveProblem
from jaxdescent.core.problems.residuals import ResidualProblem
from jaxdescent.runtime.checks import check_arity, check_function
from jaxdescent.runtime.inputs import float_width
from jaxdescent.runtime.snapshots import snapshot
from jaxdescent.runtime.tracing import Closed, close
from jaxdescent.runtime.trees import Layout

Function = Callable[[Any, Any], Any]
OfPoint = Callable[[Any], Any]  # a function that already has its data


def example_of(tree: PyTree, dtype: Any) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), dtype), tree)


def capture(name: str, function: Function, point: PyTree, args: PyTree) -> Closed:
    """The user's `function(x, args)` with its data as they are now, for x like this `point`."""
    check_function(name, function, "(x, args)", optional=False)
    return snapshot(name, checked(name, function), (point,), args)


def checked(name: str, function: Function) -> Function:
    """`function`, with errors that explain the usual mistakes."""

    def call(point: PyTree, args: PyTree) -> PyTree:
        try:
            values = function(point, args)
        except TypeError as error:
            check_arity(name, function)
            _add_remedy(error, name, point)
            raise
        leaves = jax.tree.leaves(values)
        numeric = all(hasattr(a, "dtype") or isinstance(a, int | float | complex) for a in leaves)
        if not numeric or not sum(np.size(leaf) for leaf in leaves):
            raise ValueError(f"{name} must return at least one number, but returned {values!r}")
        return values

    return call


class Formulation:
    """One call's parameters, from which its problem is built. Use it under a trace."""

    def __init__(
        self,
        x0: PyTree,
        dtype: Any,
        bounds: tuple[PyTree, PyTree] | None = None,
        retract: Function | None = None,
        tangent: PyTree = None,
    ) -> None:
        self.dtype, self.layout = dtype, Layout.of(x0)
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
        residual: OfPoint,
        loss: Loss | None = None,
        jacobian: OfPoint | None = None,
        hessian: OfPoint | None = None,
    ) -> ResidualProblem:
        block = 1 if loss is None else loss.block
        traced = self._close(residual)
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
        self, objective: OfPoint, gradient: OfPoint | None, hessian: OfPoint | None
    ) -> ObjectiveProblem:
        traced = self._close(objective)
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

    def _close(self, function: OfPoint) -> Closed:
        return close(lambda x: function(self.layout.unflatten(x)), self.start)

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

    def _hessian(self, hessian: OfPoint | None) -> Closed | None:
        if hessian is None:
            return None
        sizes = [math.prod(shape) for shape in self.layout.shapes]

        def matrix(x: Flat) -> Float[Array, "size size"]:
            return jnp.concatenate(self._matrix("hessian", hessian, x, sizes), dtype=self.dtype)

        return close(matrix, self.start)

    def _matrix(self, name: str, function: OfPoint, x: Flat, heights: list[int]) -> list[Array]:
        """A user's derivative, as one matrix or as `jax.jacfwd` gives it, in bands of rows."""
        blocks = [*map(jnp.asarray, jax.tree.leaves(function(self.layout.unflatten(x))))]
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
    elif any(code in str(error) for code in (">f", ">i", ">u", "datetime64")):
        error.add_note(
            f"{name} reads a big-endian or datetime array, which JAX cannot; pass it through args"
        )
    elif type(point) in (list, tuple) and type(point).__name__ in str(error):
        error.add_note(f"x0 is a {type(point).__name__}, so {name} gets one too; pass an array")


def _as_real(array: Array, paired: bool) -> Array:
    if not paired:
        return array
    return jnp.stack([array.real, jnp.imag(array)], axis=1).reshape(-1, *array.shape[1:])
