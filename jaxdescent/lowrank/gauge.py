"""The steps that change the factors but not the cost.

Without a ridge, these are U ↦ UX for any X: rank² null directions of the Gauss-Newton matrix.
The gradient has no part along them, so giving them curvature makes the matrix definite and
leaves the step in their complement unchanged. With a ridge, X must be a rotation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxdescent.core.linear.dense import nonzero
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.lowrank.arrays import module_of
from jaxdescent.lowrank.columns import Basis

Hessian = Float[Array, "m rank m rank"]


def orthonormal(basis: Basis) -> Basis:
    """Q of the QR whose R has a positive diagonal, so that near bases give near answers."""
    xp = module_of(basis)
    q, r = xp.linalg.qr(basis)
    # Not `diagonal`, which compiles to a branch for each platform.
    signs = xp.sum(r * xp.eye(len(r), dtype=r.dtype), axis=0, keepdims=True)
    return xp.where(signs < 0, -q, q)


class GaugeFixing(NamedTuple):
    """Turns the Hessian of the columns' terms into the one that steps are solved with."""

    basis: Basis
    ridge: Scalar | None
    unobserved: Bool[Array, " m"]
    typical_curvature: Scalar
    exact: bool

    @property
    def _projects(self) -> bool:
        # Away from a stationary point the exact Hessian is not null along the gauge.
        return self.exact and self.ridge is None

    @property
    def _rotates(self) -> bool:
        return self.exact and self.ridge is not None

    def _penalty(self) -> tuple[Scalar, Basis]:
        """c and N, for the curvature c·NNᵀ."""
        if self.ridge is None:
            return self.typical_curvature, self.basis
        if self.exact:
            return self.typical_curvature / nonzero(jnp.sum(self.basis**2)), self.basis
        # Along U ↦ UX a ridge curves the cost twice as much as Gauss-Newton sees, whose steps
        # would swing from one side of the minimum to the other for ever.
        return 2 * self.ridge, orthonormal(self.basis)

    def penalty_product(self, step: Basis) -> Basis:
        """The added curvature, times `step`."""
        strength, frame = self._penalty()
        along = frame.T @ step
        along = along - along.T if self._rotates else along
        return strength * frame @ along + self.typical_curvature * self.unobserved[:, None] * step

    def fixed_product(self, hessian: Callable[[Basis], Basis], step: Basis) -> Basis:
        def across(step: Basis) -> Basis:
            return step - self.basis @ (self.basis.T @ step) if self._projects else step

        product = across(hessian(across(step))) + self.penalty_product(step)
        return product if self.ridge is None else product + self.ridge * step

    def fixed(self, hessian: Hessian) -> Hessian:
        u = self.basis
        if self._projects:
            for _ in range(2):
                along = jnp.tensordot(u, jnp.tensordot(u.T, hessian, 1), 1)
                hessian = (hessian - along).transpose(2, 3, 0, 1)
        strength, frame = self._penalty()
        own = self.typical_curvature * self.unobserved + (0 if self.ridge is None else self.ridge)
        by_rows = strength * frame @ frame.T + jnp.diag(own)
        hessian += by_rows[:, None, :, None] * jnp.eye(u.shape[1], dtype=u.dtype)[None, :, None]
        if self._rotates:
            hessian -= strength * u[:, None, None, :] * u.T[None, :, :, None]
        return hessian
