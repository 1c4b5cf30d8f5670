"""Problems that are given as functions, and differentiated automatically."""

import abc
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxdescent.core.linear import dense
from jaxdescent.core.linear.dense import Solved, Vector
from jaxdescent.core.problems.losses import Loss
from jaxdescent.core.problems.problem import Curvature, Model, Problem, Scalar, System
from jaxdescent.runtime.tracing import Closed
from jaxdescent.runtime.trees import Layout

Residuals = Float[Array, " m"]
Flat = Float[Array, " size"]

_DIAGONAL_PROBES = 16
_LARGEST_CHART = 256  # past this the Jacobian of a retraction is not formed


class _FunctionProblem(Problem):
    """What residuals and objectives share: flat points, a retraction, the exact Hessian."""

    function: Closed
    layout: Layout = eqx.field(static=True)
    tangent: Layout = eqx.field(static=True)
    retraction: Closed | None = None
    derivative: Closed | None = None  # the user's own, of `function`
    hessian: Closed | None = None  # the user's own, of the cost

    @abc.abstractmethod
    def cost_of(self, values: Array) -> Scalar: ...

    @abc.abstractmethod
    def gauss_newton(self, x: Flat, matrix_free: bool) -> Model: ...

    @property
    def is_euclidean(self) -> bool:
        return self.retraction is None

    def cost(self, x: Flat) -> Scalar:
        return self.cost_of(self._values(x))

    def precision(self, x: Flat) -> float:
        returned = self.function.program.jaxpr.outvars[0].aval
        assert isinstance(returned, jax.core.ShapedArray)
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

    def cost_and_gradient(self, x: Flat) -> tuple[Scalar, Vector]:
        return jax.value_and_grad(self._local_cost(x))(self._origin(x))

    def linearize(self, x: Flat, curvature: Curvature, matrix_free: bool) -> Model:
        if curvature == "gauss_newton":
            return self.gauss_newton(x, matrix_free)
        cost, gradient = self.cost_and_gradient(x)
        if matrix_free:
            multiply = self._exact_operator(x)
            diagonal = _probed(lambda z: multiply(z) ** 2, len(gradient), x.dtype)
            return Model(cost, gradient, jnp.sqrt(diagonal), None, exact=True)
        if self.hessian is None:
            matrix = jax.vmap(self._exact_operator(x))(jnp.eye(len(gradient), dtype=x.dtype))
        else:
            matrix = self.hessian(x)
        return Model(cost, gradient, jnp.diagonal(matrix), (matrix + matrix.T) / 2, exact=True)

    def operator(self, x: Flat, model: Model) -> Callable[[Vector], Vector]:
        return self._exact_operator(x) if model.matrix is None else super().operator(x, model)

    def _origin(self, x: Flat) -> Vector:
        return jnp.zeros(self.tangent.size, x.dtype)

    def _values(self, x: Flat) -> Array:
        return self.function(x).astype(x.dtype)

    def _local(self, x: Flat) -> Callable[[Vector], Array]:
        """The function of a step from `x`, differentiated by the user's rule if there is one."""
        values, derivative = self._values, self.derivative
        if derivative is not None:
            values = jax.custom_jvp(lambda x: self._values(x))
            values.defjvp(lambda at, along: (values(*at), derivative(*at) @ along[0]))
        return lambda step: values(self.retract(x, step))

    def _local_cost(self, x: Flat) -> Callable[[Vector], Scalar]:
        return lambda step: self.cost_of(self._local(x)(step))

    def _exact_operator(self, x: Flat) -> Callable[[Vector], Vector]:
        return jax.linearize(jax.grad(self._local_cost(x)), self._origin(x))[1]


class ResidualProblem(_FunctionProblem):
    """½ Σ ρ(r²), for a function that gives a flat vector of residuals."""

    loss: Loss | None = None
    block: int = eqx.field(static=True, default=1)

    def cost_of(self, values: Residuals) -> Scalar:
        if self.loss is None:
            return jnp.sum(values * values) / 2
        return jnp.sum(self.loss(self._squares(values))) / 2

    def features(self, x: Flat) -> Residuals:
        return self._values(x)

    def cost_and_features(self, x: Flat) -> tuple[Scalar, Residuals]:
        residuals = self._values(x)
        return self.cost_of(residuals), residuals

    def weighted_jacobian(self, x: Flat) -> tuple[Scalar, Residuals, Float[Array, "n m"]]:
        """The cost, and r and Jᵀ with each residual multiplied by the root of its weight."""
        local, origin = self._local(x), self._origin(x)
        if any("custom_vjp" in eqn.primitive.name for eqn in self.function.program.equations()):
            residuals, pull = jax.vjp(local, origin)
            columns = jax.vmap(pull, out_axes=1)(jnp.eye(len(residuals), dtype=x.dtype))[0]
        else:
            basis = dense.identity(len(origin), x.dtype)
            push = jax.vmap(lambda along: jax.jvp(local, (origin,), (along,)), out_axes=(None, 0))
            residuals, columns = push(basis)
        if self.loss is None:
            return self.cost_of(residuals), residuals, columns
        roots = self._root_weights(residuals)
        return self.cost_of(residuals), roots * residuals, roots[None] * columns

    def gauss_newton(self, x: Flat, matrix_free: bool) -> Model:
        if matrix_free:
            residuals, _, pull = self._weighted_operators(x)
            diagonal = _probed(lambda z: pull(z) ** 2, len(residuals), x.dtype)
            gradient = pull(self._root_weights(residuals) * residuals)
            return Model(self.cost_of(residuals), gradient, diagonal, None)
        cost, residuals, columns = self.weighted_jacobian(x)
        matrix, gradient, squares = dense.normal_equations(columns, residuals)
        cost = squares / 2 if self.loss is None else cost
        return Model(cost, gradient, dense.diagonal(matrix), matrix)

    def operator(self, x: Flat, model: Model) -> Callable[[Vector], Vector]:
        if model.matrix is not None or model.exact:
            return super().operator(x, model)
        _, push, pull = self._weighted_operators(x)
        return lambda vector: pull(push(vector))

    def solve_carefully(self, x: Flat, model: Model, system: System) -> Solved:
        if model.exact:
            return super().solve_carefully(x, model, system)
        # This is rare, so J is formed again here rather than carried through the loop.
        _, residuals, columns = self.weighted_jacobian(x)
        columns = jax.vmap(system.restrict, 1, 1)(columns)
        shift = system.restrict(system.shift, 1)
        squares = system.restrict(model.diagonal)
        return dense.solve_least_squares(
            columns, residuals, squares, shift, system.metric, system.shortest
        )

    def _squares(self, residuals: Residuals) -> Float[Array, " blocks"]:
        return jnp.sum(residuals.reshape(-1, self.block) ** 2, axis=1)

    def _root_weights(self, residuals: Residuals) -> Residuals:
        if self.loss is None:
            return jnp.ones_like(residuals)
        return jnp.repeat(jnp.sqrt(self.loss.weights(self._squares(residuals))), self.block)

    def _weighted_operators(self, x: Flat) -> tuple[Residuals, Callable, Callable]:
        origin = self._origin(x)
        residuals, push = jax.linearize(self._local(x), origin)
        pull, roots = jax.linear_transpose(push, origin), self._root_weights(residuals)
        return residuals, lambda v: roots * push(v), lambda u: pull(roots * u)[0]


class ObjectiveProblem(_FunctionProblem):
    """Σ f, for a function that gives a flat vector of terms."""

    single: bool = eqx.field(static=True, default=True)

    @property
    def default_curvature(self) -> Curvature:
        return "exact" if self.single else "gauss_newton"

    def cost_of(self, values: Float[Array, " terms"]) -> Scalar:
        return jnp.sum(values)

    def gauss_newton(self, x: Flat, matrix_free: bool) -> Model:
        return self._rooted().gauss_newton(x, matrix_free)

    def operator(self, x: Flat, model: Model) -> Callable[[Vector], Vector]:
        return (super() if model.exact else self._rooted()).operator(x, model)

    def solve_carefully(self, x: Flat, model: Model, system: System) -> Solved:
        return (super() if model.exact else self._rooted()).solve_carefully(x, model, system)

    def _rooted(self) -> ResidualProblem:
        return _Roots(self.function, self.layout, self.tangent, self.retraction, self.derivative)


class _Roots(ResidualProblem):
    """Non-negative terms, as the residuals √(2f)."""

    def _local(self, x: Flat) -> Callable[[Vector], Residuals]:
        return partial(square_roots, super()._local(x))


def square_roots(terms: Callable[[Vector], Residuals], x: Vector) -> Residuals:
    """√(2·terms(x)), with a derivative that is right where a term is zero.

    There the quotient ∇f/√(2f) is 0/0. A term that vanishes on a surface has a Hessian of rank
    one on it, aaᵀ, and a is the limit; its product with any other direction v gives it.
    """
    direction = dense.generic_vector(len(x), x.dtype)

    def slopes(x: Vector) -> tuple[Residuals, Residuals]:
        return jax.jvp(terms, (x,), (direction,))

    (values, slope), (_, bend) = jax.jvp(slopes, (x,), (direction,))
    bend, zero = lax.stop_gradient(bend), values == 0
    curved = zero & (bend > 0) & jnp.isfinite(bend)
    limit = (slope - lax.stop_gradient(slope)) * lax.rsqrt(jnp.where(curved, bend, 1))
    return jnp.where(zero, jnp.where(curved, limit, 0), jnp.sqrt(jnp.where(zero, 1, 2 * values)))


def _probed(function: Callable[[Array], Vector], size: int, dtype: jnp.dtype) -> Vector:
    """The mean of `function` over a few fixed random vectors, whose entries have unit variance."""

    def probe(key: Array) -> Vector:
        # Plain signs have the least variance, but could cancel exactly in every probe.
        draw = jax.random.uniform(key, (size,), dtype, -1, 1)
        return function(jnp.where(draw < 0, -0.8, 0.8) + 0.4 * draw)

    return lax.map(probe, jax.random.split(jax.random.key(0), _DIAGONAL_PROBES)).mean(axis=0)
