"""Problems that are given as functions, and differentiated automatically."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxdescent.core.linear import dense
from jaxdescent.core.linear.dense import Matrix, Vector
from jaxdescent.core.problems import jacobians
from jaxdescent.core.problems.jacobians import Columns, Values
from jaxdescent.core.problems.problem import Curvature, Model, Problem, Scalar
from jaxdescent.runtime.branching import when
from jaxdescent.runtime.tracing import Closed
from jaxdescent.runtime.trees import Layout, all_finite

Flat = Float[Array, " size"]

_DIAGONAL_PROBES = 16
_LARGEST_CHART = 256  # past this the Jacobian of a retraction is not formed
_MOST_COLUMNS = 64  # past this no Jacobian is formed only to mend a gradient


class FunctionProblem(Problem):
    """What residuals and objectives share: flat points, a retraction, the exact Hessian."""

    function: Closed
    layout: Layout = eqx.field(static=True)
    tangent: Layout = eqx.field(static=True)
    retraction: Closed | None = None
    derivative: Closed | None = None  # the user's own, of `function`
    hessian: Closed | None = None  # the user's own, of the cost

    @abc.abstractmethod
    def cost_of(self, values: Values) -> Scalar: ...

    @abc.abstractmethod
    def gauss_newton(self, x: Flat, matrix_free: bool) -> Model: ...

    @property
    def is_euclidean(self) -> bool:
        return self.retraction is None

    @property
    def has_arbitrary_origin(self) -> bool:
        return True

    @property
    def has_forward_mode(self) -> bool:
        return self.derivative is not None or jacobians.has_forward_mode(self.function)

    @property
    def has_reverse_mode(self) -> bool:
        return self.derivative is not None or jacobians.has_reverse_mode(self.function)

    def cost(self, x: Flat) -> Scalar:
        return self.cost_of(self._values(x))

    def precision(self, x: Flat) -> float:
        returned: Any = self.function.shapes
        return float(max(jnp.finfo(x.dtype).eps, jnp.finfo(returned.dtype).eps))

    def retract(self, x: Flat, step: Vector) -> Flat:
        return x + step if self.retraction is None else self.retraction(x, step)

    def magnitude(self, x: Flat) -> Vector:
        if self.retraction is None:
            return jnp.abs(x)
        # Each direction takes the size of the leaves that it moves, over the speed it moves them.
        leaves = jax.tree.map(
            lambda a: jnp.full_like(a, jnp.abs(a).max()), self.layout.unflatten(x)
        )
        sizes = self.layout.flatten(leaves)
        if self.tangent.size > _LARGEST_CHART:
            return jnp.full(self.tangent.size, sizes.mean())
        speeds = jnp.abs(jax.jacfwd(lambda step: self.retract(x, step))(self._origin(x)))
        return sizes @ speeds / dense.nonzero(jnp.sum(speeds**2, axis=0))

    def as_point(self, x: Flat) -> PyTree:
        return self.layout.unflatten(x)

    def as_parameters(self, step: Vector) -> PyTree:
        return self.tangent.unflatten(step)

    def jacobian(self, x: Flat) -> tuple[Values, Columns]:
        """The function's values and Jᵀ, mended where autodiff fails. Not differentiable."""
        local = self._local(x)
        values, columns = jacobians.jacobian(local, self._origin(x), self.has_forward_mode)
        return values, self._mended(x, local, values, columns)

    def differentiable_jacobian(self, x: Flat, step: Vector) -> tuple[Values, Columns]:
        """`jacobian` at a `step` of zero, with derivatives by the step and by the data."""
        fixed = lax.stop_gradient((self, x))
        _, sound = fixed[0].jacobian(fixed[1])
        local = self._local(x)
        columns = jacobians.jacobian(local, step, self.has_forward_mode)[1]
        columns = jnp.where(jnp.isfinite(columns), columns, sound)
        return self._values(x) + step @ columns, columns

    def influences(self, x: Flat, parameters: Bool[Array, " n"]) -> Bool[Array, ""]:
        if not self.has_forward_mode or self.derivative is not None:
            return jnp.array(True)
        # A tangent of NaN reaches whatever depends on it, even through a factor of zero.
        marked = jnp.where(parameters, jnp.nan, self._origin(x))
        return jnp.isnan(jax.jvp(self._local(x), (self._origin(x),), (marked,))[1]).any()

    def cost_and_gradient(self, x: Flat) -> tuple[Scalar, Vector]:
        if not self.has_reverse_mode:
            return self._by_columns(x)
        cost, gradient = jax.value_and_grad(self._local_cost(x))(self._origin(x))
        if self.tangent.size > _MOST_COLUMNS:
            return cost, gradient
        broken = jnp.isfinite(cost) & ~all_finite(gradient)
        return when(broken, lambda: self._by_columns(x), (cost, gradient))

    def stationarity(self, x: Flat, step: Vector) -> Vector:
        small = self.has_forward_mode and self.tangent.size <= _MOST_COLUMNS
        if self.has_reverse_mode and not small:
            return jax.grad(lambda step: self.cost_of(self._values(self.retract(x, step))))(step)
        values, columns = self.differentiable_jacobian(x, step)
        return columns @ jax.grad(self.cost_of)(values)

    def linearize(self, x: Flat, curvature: Curvature, matrix_free: bool) -> Model:
        if curvature == "gauss_newton":
            return self.gauss_newton(x, matrix_free)
        few = self.has_forward_mode and self.tangent.size <= _MOST_COLUMNS
        cost, gradient = self._by_columns(x) if few else self.cost_and_gradient(x)
        if matrix_free:
            multiply = self._exact_operator(x)
            diagonal = probed(lambda z: multiply(z) ** 2, len(gradient), x.dtype)
            return Model(cost, gradient, jnp.sqrt(diagonal), None, exact=True)
        matrix = self.exact_hessian(x) if self.hessian is None else self.hessian(x)
        if few and self.hessian is None:
            matrix = self._mended(x, self._local_gradient(x), gradient, matrix)
        return Model(cost, gradient, dense.diagonal(matrix), (matrix + matrix.T) / 2, exact=True)

    def model_shapes(self, x: Flat, curvature: Curvature, matrix_free: bool) -> Model:
        # Written out, since tracing the derivatives only for their shapes is slow.
        n = self.tangent.size
        cost, vector, matrix = (jax.ShapeDtypeStruct(s, x.dtype) for s in ((), (n,), (n, n)))
        exact = curvature == "exact"
        kept = None if exact or matrix_free else self.kept_shapes(x)
        parts: Any = cost, vector, vector, None if matrix_free else matrix, kept, exact
        return Model(*parts)

    @abc.abstractmethod
    def kept_shapes(self, x: Flat) -> Any:
        """Those of the `extra` of a Gauss-Newton model."""

    def exact_hessian(self, x: Flat) -> Matrix:
        """By autodiff alone."""
        basis: Any = dense.identity(self.tangent.size, x.dtype)
        return jax.vmap(self._exact_operator(x))(basis)

    def operator(self, x: Flat, model: Model) -> Callable[[Vector], Vector]:
        return self._exact_operator(x) if model.matrix is None else super().operator(x, model)

    def _origin(self, x: Flat) -> Vector:
        return jnp.zeros(self.tangent.size, x.dtype)

    def _values(self, x: Flat) -> Values:
        return self.function(x).astype(x.dtype)

    def _given_jacobian(self, x: Flat) -> Float[Array, "m size"]:
        assert self.derivative is not None
        return self.derivative(x)

    def _local(self, x: Flat) -> Callable[[Vector], Values]:
        """The function of a step from `x`, differentiated by the user's rule if there is one."""
        values = self._values
        if self.derivative is not None:
            values = jax.custom_jvp(lambda x: self._values(x))
            values.defjvp(lambda at, along: (values(*at), self._given_jacobian(*at) @ along[0]))
        return lambda step: values(self.retract(x, step))

    def _local_cost(self, x: Flat) -> Callable[[Vector], Scalar]:
        return lambda step: self.cost_of(self._local(x)(step))

    def _local_gradient(self, x: Flat) -> Callable[[Vector], Vector]:
        return lambda step: self._by_columns(self.retract(x, step))[1]

    def _by_columns(self, x: Flat) -> tuple[Scalar, Vector]:
        values, columns = self.jacobian(x)
        cost, slopes = jax.value_and_grad(self.cost_of)(values)
        return cost, columns @ slopes

    def _exact_operator(self, x: Flat) -> Callable[[Vector], Vector]:
        slope = (jax.grad if self.has_reverse_mode else jax.jacfwd)(self._local_cost(x))
        return symmetric_derivative(self, slope, self._origin(x))[1]

    def _mended(self, x: Flat, function: Callable, values: Values, columns: Columns) -> Columns:
        broken = self._is_suspect(x, columns.ravel().sum())  # faster than a test of each entry
        return when(broken, lambda: self._mend(x, function, values, columns), columns)

    def _is_suspect(self, x: Flat, total: Scalar) -> Bool[Array, ""]:
        if x.dtype != jnp.float32:
            return ~jnp.isfinite(total)
        return ~jnp.isfinite(total) | jacobians.is_huge(self.magnitude(x)).any()

    def _mend(self, x: Flat, function: Callable, values: Values, columns: Columns) -> Columns:
        sizes, up = self.magnitude(x), jnp.array(True)
        if self.lower is not None and self.upper is not None:
            up = self.upper - x >= jnp.minimum(x - self.lower, dense.nonzero(sizes))
        return jacobians.mended(function, values, columns, sizes, up)


def symmetric_derivative(
    problem: Problem, gradient: Callable[[Vector], Vector], at: Vector
) -> tuple[Vector, Callable[[Vector], Vector]]:
    """A gradient's value and its product with the Hessian, by the mode that `problem` has."""
    if problem.has_forward_mode:
        return jax.linearize(gradient, at)
    try:
        value, pull = jax.vjp(gradient, at)
        jax.eval_shape(pull, value)
    except jacobians.NO_DERIVATIVE as error:
        raise TypeError(
            "the exact Hessian and the derivatives of a solve need second derivatives, but this "
            "function has only a reverse rule, which cannot be differentiated again. With diffrax, "
            "pass adjoint=diffrax.DirectAdjoint() to diffeqsolve"
        ) from error
    return value, lambda vector: pull(vector)[0]


def probed(function: Callable[[Array], Vector], size: int, dtype: jnp.dtype) -> Vector:
    """The mean of `function` over a few fixed random vectors, whose entries have unit variance."""

    def probe(key: Array) -> Vector:
        # Plain signs have the least variance, but could cancel exactly in every probe.
        draw = jax.random.uniform(key, (size,), dtype, -1, 1)
        return function(jnp.where(draw < 0, -0.8, 0.8) + 0.4 * draw)

    return lax.map(probe, jax.random.split(jax.random.key(0), _DIAGONAL_PROBES)).mean(axis=0)
