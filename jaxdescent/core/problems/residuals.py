"""A cost that is a sum of squared residuals, under a loss if there is one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.core.linear import dense
from jaxdescent.core.linear.dense import Solved, Vector
from jaxdescent.core.problems import jacobians
from jaxdescent.core.problems.functions import Flat, FunctionProblem, probed
from jaxdescent.core.problems.jacobians import Columns
from jaxdescent.core.problems.losses import Loss
from jaxdescent.core.problems.problem import Model, Scalar, System
from jaxdescent.core.problems.units import Units, suitable_units
from jaxdescent.runtime.branching import when
from jaxdescent.runtime.tangents import along_each_axis

Residuals = Float[Array, " m"]

_FEW_PARAMETERS = 6


class Linearization(NamedTuple):
    """r and Jᵀ, before any loss has weighed them."""

    residuals: Residuals
    columns: Columns


class ResidualProblem(FunctionProblem):
    """½ Σ ρ(r²), for a function that gives a flat vector of residuals."""

    loss: Loss | None = None
    block: int = eqx.field(static=True, default=1)
    units: Units | None = None

    def cost_of(self, values: Residuals) -> Scalar:
        if self.loss is None:
            return jnp.sum(values * values) / 2
        return jnp.sum(self.loss(self.squares(values))) / 2

    def features(self, x: Flat) -> Residuals:
        return self._values(x)

    def cost_and_features(self, x: Flat) -> tuple[Scalar, Residuals]:
        residuals = self._values(x)
        return self.cost_of(residuals), residuals

    def weighted(self, residuals: Residuals, columns: Columns) -> Linearization:
        """r and Jᵀ, with each residual multiplied by the root of its weight."""
        if self.loss is None:
            return Linearization(residuals, columns)
        roots = jnp.sqrt(self.weights(residuals))
        return Linearization(roots * residuals, roots[None] * columns)

    def gauss_newton(self, x: Flat, matrix_free: bool) -> Model:
        if matrix_free:
            residuals, _, pull = self._weighted_operators(x)
            diagonal = probed(lambda z: pull(z) ** 2, len(residuals), x.dtype)
            gradient = pull(jnp.sqrt(self.weights(residuals)) * residuals)
            return Model(self.cost_of(residuals), gradient, diagonal, None)
        if not self._is_cheap:
            kept = Linearization(*self.jacobian(x))
            return self._model(*kept, kept)

        # The usual step never stores J: one pass over the residuals forms it and sums it.
        def mended() -> Model:
            residuals, columns = self._by_autodiff(x)
            return self._model(residuals, self._mend(x, self._local(x), residuals, columns))

        model = self._model(*along_each_axis(self._local(x), self._origin(x)))
        return when(self._is_suspect(x, model.diagonal.sum()), mended, model)

    def kept_shapes(self, x: Flat) -> Any:
        m, n = self.function.shapes.size, self.tangent.size
        shapes: Any = (jax.ShapeDtypeStruct(shape, x.dtype) for shape in ((m,), (n, m)))
        return None if self._is_cheap else Linearization(*shapes)

    def operator(self, x: Flat, model: Model) -> Callable[[Vector], Vector]:
        if model.matrix is not None or model.exact:
            return super().operator(x, model)
        _, push, pull = self._weighted_operators(x)
        return lambda vector: pull(push(vector))

    def solve_carefully(self, x: Flat, model: Model, system: System) -> Solved:
        if model.exact:
            return super().solve_carefully(x, model, system)
        residuals, columns = self._by_autodiff(x) if model.extra is None else model.extra
        if (weighting := self._weighting(residuals)) is not None:
            roots = jnp.sqrt(weighting.curvatures)
            residuals = weighting.slopes * residuals / dense.nonzero(roots)
            columns = roots[None] * columns
        shift, missing = system.restrict(system.shift, 1), None
        squares = system.restrict(model.diagonal)
        finite = jnp.isfinite(columns)
        columns = jax.vmap(system.restrict, 1, 1)(jnp.where(finite, columns, 0))
        if model.extra is None:
            # What the model has from entries that were mended is put back as a diagonal.
            lengths, slopes = (
                jnp.sum(columns**2, axis=1),
                jnp.sum(columns * residuals[None], axis=1),
            )
            lost = squares - lengths > self.precision(x) ** 0.5 * squares
            shift += jnp.where(lost, squares - lengths, 0)
            missing = jnp.where(lost, model.gradient - slopes, 0)
        return dense.solve_least_squares(
            columns, residuals, squares, shift, system.metric, system.shortest, missing
        )

    def initial_units(self, model: Model) -> Units | None:
        # Float64 has the range for any units. Other models than these do not come from a whole J.
        whole = isinstance(model, Model) and model.matrix is not None and not model.exact
        return Units.ones(self.layout.size) if whole and model.cost.dtype == np.float32 else None

    def suitable_units(self, x: Flat, model: Model) -> Units:
        residuals, columns = self._by_autodiff(x) if model.extra is None else model.extra
        units = suitable_units(residuals, columns, self.magnitude(x))
        return units if self.is_euclidean else Units.ones(len(x))._replace(residual=units.residual)

    def in_units(self, units: Units | None) -> "ResidualProblem":
        if units is None:
            return self
        lower, upper = jax.tree.map(units.scaled, (self.lower, self.upper))
        loss = None if self.loss is None else self.loss.in_units(units.residual)
        return dataclasses.replace(self, lower=lower, upper=upper, loss=loss, units=units)

    def squares(self, residuals: Residuals) -> Float[Array, " blocks"]:
        if self.block == 1:
            return residuals**2
        return jnp.sum(residuals.reshape(-1, self.block) ** 2, axis=1)

    def weights(self, residuals: Residuals) -> Residuals:
        if self.loss is None:
            return jnp.ones_like(residuals)
        weights = self.loss.weights(self.squares(residuals))
        return jnp.broadcast_to(weights[:, None], (len(weights), self.block)).ravel()

    @property
    def _is_cheap(self) -> bool:
        """Whether to form J again on the rare paths that need it, rather than keep it."""
        few = self.tangent.size <= _FEW_PARAMETERS and self.derivative is None
        return few and jacobians.is_brief(self.function)

    def _by_autodiff(self, x: Flat) -> tuple[Residuals, Columns]:
        return jacobians.jacobian(self._local(x), self._origin(x), forward=True)

    def _weighting(self, residuals: Residuals) -> dense.Weighting | None:
        if self.loss is None:
            return None
        if self.block == 1:
            return self.loss.weighting(residuals)
        weights = self.weights(residuals)
        return dense.Weighting(weights, weights, self.loss(self.squares(residuals)))

    def _model(self, residuals: Residuals, columns: Any, kept: Any = None) -> Model:
        weighting = self._weighting(residuals)
        matrix, gradient, total = dense.normal_equations(columns, residuals, weighting)
        return Model(total / 2, gradient, dense.diagonal(matrix), matrix, kept)

    def _values(self, x: Flat) -> Residuals:
        if self.units is None:
            return super()._values(x)
        return super()._values(x * self.units.parameters) * (1 / self.units.residual)

    def _given_jacobian(self, x: Flat) -> Float[Array, "m size"]:
        if self.units is None:
            return super()._given_jacobian(x)
        parameters, residual = self.units
        return super()._given_jacobian(x * parameters) * parameters[None] / residual

    def _weighted_operators(self, x: Flat) -> tuple[Residuals, Callable, Callable]:
        if not self.has_reverse_mode:
            raise TypeError(
                'linear_solver="cg" needs reverse-mode derivatives, which a while_loop lacks. Use '
                "the direct solver, or lax.scan; with diffrax, adjoint=diffrax.DirectAdjoint()"
            )
        origin = self._origin(x)
        residuals, push = jacobians.linearized(self._local(x), origin, self.has_forward_mode)
        pull, roots = jax.linear_transpose(push, origin), jnp.sqrt(self.weights(residuals))
        return residuals, lambda v: roots * push(v), lambda u: pull(roots * u)[0]
