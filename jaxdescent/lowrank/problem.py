"""Low-rank fitting as a problem in the basis alone (Chen, 2011, section 3)."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxdescent.core.linear.dense import Solved, Vector, nonzero, solve_definite
from jaxdescent.core.problems.problem import Curvature, Model, Problem, Scalar, System
from jaxdescent.lowrank import hessians
from jaxdescent.lowrank.arrays import short_sum
from jaxdescent.lowrank.columns import Basis, ColumnFits, add_gradient, cost_of, fit_columns
from jaxdescent.lowrank.gauge import GaugeFixing, Hessian, orthonormal
from jaxdescent.lowrank.hessians import HessianKind
from jaxdescent.lowrank.panels import Panels
from jaxdescent.runtime.branching import when
from jaxdescent.runtime.sharding import on_each_device, sum_over_devices

# Past this many unknowns every method takes matrix-free steps: one Hessian would fill 0.5 GB.
_LARGEST_HESSIAN = 8000
_GUARD = 8  # roundings of its diagonal


class FirstOrder(NamedTuple):
    cost: Scalar
    gradient: Basis
    trace: Scalar  # Σ w‖v‖², about the trace of the Hessian

    @classmethod
    def zero(cls, x: Basis) -> "FirstOrder":
        return cls(jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.zeros((), x.dtype))

    def plus(self, panels: Panels, fits: ColumnFits, ridge: Scalar | None) -> "FirstOrder":
        lengths = panels.from_tiles(short_sum(fits.coefficients**2, 1))
        return FirstOrder(
            self.cost + cost_of(fits, ridge),
            add_gradient(self.gradient, panels, fits),
            self.trace + jnp.sum(short_sum(panels.sqrt_weights**2, 1) * lengths),
        )


class VariableProjection(Problem):
    """½ Σ ‖(I − Pⱼ)mⱼ‖² over columns j, where Pⱼ projects on the basis rows that j observes.

    Without a ridge the cost depends only on the span of the basis, which is kept orthonormal.
    """

    panels: Panels
    ridge: Scalar | None
    unobserved: Bool[Array, " m"]  # rows that no column observes
    typical_curvature: Scalar  # given to the directions that have none
    approximation: HessianKind = eqx.field(static=True)  # what stands for the Gauss-Newton matrix
    mesh: Mesh | None = eqx.field(static=True)

    def magnitude(self, x: Basis) -> Vector:
        return jnp.full(x.size, jnp.sqrt(jnp.maximum(jnp.mean(x**2), 1 / len(x))))

    def retract(self, x: Basis, step: Vector) -> Basis:
        moved = x + step.reshape(x.shape)
        return orthonormal(moved) if self.ridge is None else moved

    def _penalized(self, first_order: FirstOrder, x: Basis) -> FirstOrder:
        if self.ridge is None:
            return first_order
        cost = first_order.cost + self.ridge * jnp.sum(x**2) / 2
        trace = first_order.trace + self.ridge * x.size
        return FirstOrder(cost, first_order.gradient + self.ridge * x, trace)

    def cost(self, x: Basis) -> Scalar:
        return self.expand(x, None)[0].cost

    def expand(self, x: Basis, kind: HessianKind | None) -> tuple[FirstOrder, Hessian | None]:
        """The cost, the gradient and, given its kind, the Hessian of the columns' terms."""

        def own(panels: Panels, x: Basis, ridge: Scalar | None) -> tuple:
            def add(total: tuple, part: Panels) -> tuple:
                fits, blocks = fit_columns(part, x, ridge), total[1]
                if kind is not None:
                    blocks = hessians.add_blocks(blocks, part, fits, len(x), kind)
                return total[0].plus(part, fits, ridge), blocks

            return panels.fold(add, (FirstOrder.zero(x), kind and hessians.empty_blocks(x, kind)))

        first_order, blocks = sum_over_devices(self.mesh, own, self.panels, x, self.ridge)
        return self._penalized(first_order, x), kind and hessians.as_hessian(blocks, x, kind)

    def cost_and_gradient(self, x: Basis) -> tuple[Scalar, Vector]:
        first_order = self.expand(x, None)[0]
        return first_order.cost, first_order.gradient.ravel()

    def stationarity(self, x: Basis, step: Vector) -> Vector:
        step = step.reshape(x.shape)
        gradient = self.expand(x + step, None)[0].gradient
        return (gradient + self._gauge(x, True).penalty_product(step)).ravel()

    def _gauge(self, x: Basis, exact: bool) -> GaugeFixing:
        return GaugeFixing(x, self.ridge, self.unobserved, self.typical_curvature, exact)

    def linearize(self, x: Basis, curvature: Curvature, matrix_free: bool) -> Model:
        exact, matrix, extra = curvature == "exact", None, None
        if matrix_free or x.size > _LARGEST_HESSIAN:
            first_order, extra = self._expand_and_keep(x)
        else:
            first_order, hessian = self.expand(x, self._kind(exact))
            assert hessian is not None
            matrix = self._gauge(x, exact).fixed(hessian).reshape(x.size, x.size)
        # One scale for all unknowns: damping by the identity finds the best optimum most often.
        diagonal = jnp.full(x.size, first_order.trace / x.size)
        return Model(first_order.cost, first_order.gradient.ravel(), diagonal, matrix, extra, exact)

    def _kind(self, exact: bool) -> HessianKind:
        return "exact" if exact else self.approximation

    def _expand_and_keep(self, x: Basis) -> tuple[FirstOrder, tuple[ColumnFits, Array]]:
        def own(parts: tuple[Panels, ColumnFits], x: Basis, ridge: Scalar | None) -> tuple:
            return FirstOrder.zero(x).plus(*parts, ridge), hessians.diagonal_blocks(*parts, x)

        fits = on_each_device(self.mesh, fit_columns, self.panels, x, self.ridge)
        first_order, blocks = sum_over_devices(self.mesh, own, (self.panels, fits), x, self.ridge)
        return self._penalized(first_order, x), (fits, blocks)

    def solve(self, x: Basis, model: Model, system: System) -> Solved:
        assert model.matrix is not None
        # The matrix is symmetric, and its transpose is already in the order that LAPACK reads.
        model = dataclasses.replace(model, matrix=model.matrix.T)
        if model.exact:
            return super().solve(x, model, system)
        # A damped step needs no great accuracy, so it is spared the slow and careful solve. It is
        # enough that the damping is not lost in the rounding of the matrix.
        matrix, gradient = system.normal_equations(model)
        damped = system.damping > 0
        guard = jnp.where(damped, _GUARD * self.precision(x), 0) * jnp.eye(x.size, dtype=x.dtype)
        fast, safe = solve_definite(matrix + guard * matrix, gradient, system.metric)
        safe |= damped & jnp.isfinite(fast.step).all()
        return when(system.wanted & ~safe, lambda: self.solve_carefully(x, model, system), fast)

    def operator(self, x: Basis, model: Model) -> Callable[[Vector], Vector]:
        if model.matrix is not None:
            return super().operator(x, model)
        gauge, kind = self._gauge(x, model.exact), self._kind(model.exact)

        def own(parts: tuple[Panels, ColumnFits], step: Basis) -> Basis:
            return hessians.multiply(*parts, step, kind)

        def hessian(step: Basis) -> Basis:
            return sum_over_devices(self.mesh, own, (self.panels, model.extra[0]), step)

        return lambda vector: gauge.fixed_product(hessian, vector.reshape(x.shape)).ravel()

    def preconditioner(self, x: Basis, model: Model, shift: Vector) -> Callable[[Vector], Vector]:
        blocks: Float[Array, "m rank rank"] = model.extra[1]
        # The floor is for rows with fewer entries than the rank, whose blocks are singular.
        size = jnp.trace(blocks, axis1=1, axis2=2)[:, None] + model.diagonal.reshape(x.shape)
        floor = self.precision(x) ** 0.5 * nonzero(size)
        floor += self.typical_curvature * self.unobserved[:, None]
        added = shift.reshape(x.shape) + floor + (0 if self.ridge is None else self.ridge)
        inverses = jnp.linalg.inv(
            blocks + added[:, None] * jnp.eye(x.shape[1], dtype=x.dtype)[None]
        )
        return lambda vector: jnp.sum(inverses * vector.reshape(x.shape)[:, None], axis=2).ravel()
