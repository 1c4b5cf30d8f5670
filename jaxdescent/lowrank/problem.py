"""Low-rank fitting as a problem in the basis alone (Chen, 2011, section 3)."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxdescent.core.linalg import Vector, nonzero
from jaxdescent.core.problem import Curvature, Model, Problem, Scalar
from jaxdescent.lowrank import hessians
from jaxdescent.lowrank.columns import Basis, Fits, cost_of, fit_columns, gradient_of
from jaxdescent.lowrank.gauge import Gauge, orthonormal
from jaxdescent.lowrank.hessians import Kind
from jaxdescent.lowrank.observations import on_each_device, sum_over_devices
from jaxdescent.lowrank.panels import Panels

# Past this many unknowns every method takes matrix-free steps: one Hessian would fill 0.5 GB.
_LARGEST_HESSIAN = 8000


class Projection(Problem):
    """½ Σ ‖(I − Pⱼ)mⱼ‖² over columns j, where Pⱼ projects on the basis rows that j observes.

    Without a ridge the cost depends only on the span of the basis, which is kept orthonormal.
    """

    panels: Panels
    ridge: Scalar | None
    idle: Bool[Array, " m"]  # rows that no column observes
    stiffness: Scalar  # a typical curvature, lent to directions that have none
    approximation: Kind = eqx.field(static=True)  # what stands for the Gauss-Newton matrix
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def costly_curvature(self) -> bool:
        return True

    def magnitude(self, x: Basis) -> Vector:
        return jnp.full(x.size, jnp.sqrt(jnp.maximum(jnp.mean(x**2), 1 / len(x))))

    def retract(self, x: Basis, step: Vector) -> Basis:
        moved = x + step.reshape(x.shape)
        return orthonormal(moved) if self.ridge is None else moved

    def _penalty(self, x: Basis) -> tuple[Scalar | float, Basis | float]:
        """The ridge's cost on the basis, and its gradient."""
        return (0, 0) if self.ridge is None else (self.ridge * jnp.sum(x**2) / 2, self.ridge * x)

    def cost(self, x: Basis) -> Scalar:
        def own(panels: Panels, x: Basis, ridge: Scalar | None) -> Scalar:
            def add(cost: Scalar, part: Panels) -> Scalar:
                return cost + cost_of(fit_columns(part, x, ridge), ridge)

            return panels.fold(add, jnp.zeros((), x.dtype))

        return sum_over_devices(self.mesh, own, self.panels, x, self.ridge) + self._penalty(x)[0]

    def expand(self, x: Basis, kind: Kind | None) -> tuple[Scalar, Basis, Scalar, Array | None]:
        """The cost, the gradient, Σ w‖v‖² and, given its kind, the Hessian without the ridge's."""

        def own(panels: Panels, x: Basis, ridge: Scalar | None) -> tuple:
            def add(total: tuple, part: Panels) -> tuple:
                fits, blocks = fit_columns(part, x, ridge), total[3]
                terms = _first_order(part, fits, x, ridge)
                if kind is not None:
                    blocks = hessians.add_blocks(blocks, part, fits, len(x), kind)
                return *(a + b for a, b in zip(total, terms, strict=False)), blocks

            zero, blocks = jnp.zeros((), x.dtype), kind and hessians.empty_blocks(x, kind)
            return panels.fold(add, (zero, jnp.zeros_like(x), zero, blocks))

        cost, gradient, load, blocks = sum_over_devices(self.mesh, own, self.panels, x, self.ridge)
        penalty, pull = self._penalty(x)
        return cost + penalty, gradient + pull, load, kind and hessians.as_hessian(blocks, x, kind)

    def cost_and_gradient(self, x: Basis) -> tuple[Scalar, Vector]:
        cost, gradient, *_ = self.expand(x, None)
        return cost, gradient.ravel()

    def stationarity(self, x: Basis, step: Vector) -> Vector:
        step = step.reshape(x.shape)
        return (self.expand(x + step, None)[1] + self._gauge(x, True).resist(step)).ravel()

    def _gauge(self, x: Basis, exact: bool) -> Gauge:
        return Gauge(x, self.ridge, self.idle, self.stiffness, exact)

    def linearize(self, x: Basis, curvature: Curvature, matrix_free: bool) -> Model:
        exact, matrix, extra = curvature == "exact", None, None
        if matrix_free or x.size > _LARGEST_HESSIAN:
            (cost, gradient, load), extra = self._expand_and_keep(x)
        else:
            cost, gradient, load, hessian = self.expand(x, self._kind(exact))
            assert hessian is not None
            matrix = self._gauge(x, exact).fixed(hessian).reshape(x.size, x.size)
        # One scale for all unknowns: damping by the identity finds the best optimum most often.
        diagonal = jnp.full(x.size, load / x.size + (0 if self.ridge is None else self.ridge))
        return Model(cost, gradient.ravel(), diagonal, matrix, extra, exact)

    def _kind(self, exact: bool) -> Kind:
        return "exact" if exact else self.approximation

    def _expand_and_keep(self, x: Basis) -> tuple[tuple, tuple[Fits, Array]]:
        def first_order(own: tuple[Panels, Fits], x: Basis, ridge: Scalar | None) -> tuple:
            return *_first_order(*own, x, ridge), hessians.diagonal_blocks(*own, len(x))

        fits = on_each_device(self.mesh, fit_columns, self.panels, x, self.ridge)
        own = (self.panels, fits)
        cost, gradient, load, blocks = sum_over_devices(self.mesh, first_order, own, x, self.ridge)
        penalty, pull = self._penalty(x)
        return (cost + penalty, gradient + pull, load), (fits, blocks)

    def operator(self, x: Basis, model: Model) -> Callable[[Vector], Vector]:
        if model.matrix is not None:
            return super().operator(x, model)
        gauge, kind = self._gauge(x, model.exact), self._kind(model.exact)

        def own(parts: tuple[Panels, Fits], step: Basis) -> Basis:
            return hessians.multiply(*parts, step, kind)

        def hessian(step: Basis) -> Basis:
            return sum_over_devices(self.mesh, own, (self.panels, model.extra[0]), step)

        return lambda vector: gauge.fixed_product(hessian, vector.reshape(x.shape)).ravel()

    def preconditioner(self, x: Basis, model: Model, shift: Vector) -> Callable[[Vector], Vector]:
        blocks: Float[Array, "m rank rank"] = model.extra[1]
        # The floor is for rows with fewer entries than the rank, whose blocks are singular.
        size = jnp.trace(blocks, axis1=1, axis2=2)[:, None] + model.diagonal.reshape(x.shape)
        floor = self.precision(x) ** 0.5 * nonzero(size) + self.stiffness * self.idle[:, None]
        added = shift.reshape(x.shape) + floor + (0 if self.ridge is None else self.ridge)
        inverses = jnp.linalg.inv(
            blocks + added[:, None] * jnp.eye(x.shape[1], dtype=x.dtype)[None]
        )
        return lambda vector: jnp.sum(inverses * vector.reshape(x.shape)[:, None], axis=2).ravel()


def _first_order(panels: Panels, fits: Fits, x: Basis, ridge: Scalar | None) -> tuple:
    lengths = panels.from_tiles(jnp.sum(fits.coefficients**2, axis=1))
    load = jnp.sum(panels.roots**2 * lengths[:, None])
    return cost_of(fits, ridge), gradient_of(panels, fits, len(x)), load
