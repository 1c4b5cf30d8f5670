"""A cost that is one number, or a sum of non-negative terms."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.core.linear import dense
from jaxdescent.core.linear.dense import Solved, Vector
from jaxdescent.core.problems.functions import Flat, FunctionProblem
from jaxdescent.core.problems.problem import Curvature, Model, Scalar, System
from jaxdescent.core.problems.residuals import ResidualProblem, Residuals


class ObjectiveProblem(FunctionProblem):
    """Σ f, for a function that gives a flat vector of terms."""

    single: bool = eqx.field(static=True, default=True)

    @property
    def default_curvature(self) -> Curvature:
        return "exact" if self.single else "gauss_newton"

    def cost_of(self, values: Float[Array, " terms"]) -> Scalar:
        return jnp.sum(values)

    def gauss_newton(self, x: Flat, matrix_free: bool) -> Model:
        return self._rooted().gauss_newton(x, matrix_free)

    def kept_shapes(self, x: Flat) -> Any:
        return self._rooted().kept_shapes(x)

    def operator(self, x: Flat, model: Model) -> Callable[[Vector], Vector]:
        return (super() if model.exact else self._rooted()).operator(x, model)

    def solve_carefully(self, x: Flat, model: Model, system: System) -> Solved:
        return (super() if model.exact else self._rooted()).solve_carefully(x, model, system)

    def _rooted(self) -> ResidualProblem:
        functions = self.function, self.layout, self.tangent, self.retraction, self.derivative
        return _Roots(*functions, lower=self.lower, upper=self.upper)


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
