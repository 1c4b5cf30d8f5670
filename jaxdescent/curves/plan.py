"""What a fit is asked: the options of a call, and the problem that they pose for a member."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxdescent.core.linear.dense import Vector
from jaxdescent.core.problems.losses import Loss
from jaxdescent.curves import noise
from jaxdescent.curves.curve import Curve
from jaxdescent.curves.noise import Data, Fault, Points
from jaxdescent.curves.table import Design
from jaxdescent.runtime.tracing import Closed


class Member(NamedTuple):
    """One member's arguments; or the `Field`s that hold those of a batch."""

    y: Any
    sigma: Any
    matrix: Any  # the covariance of the noise, in place of sigma
    mask: Any
    x: list
    fixed: list  # for every parameter, None if it is free
    guess: list  # for the free parameters, None where there is none
    lower: list
    upper: list


class Plan(eqx.Module):
    """What is the same for all members."""

    model: Closed
    method: Any
    loss: Loss | None
    tol: Any
    max_steps: int | None = eqx.field(static=True)
    poisson: bool = eqx.field(static=True)
    absolute: bool = eqx.field(static=True)
    bounded: bool = eqx.field(static=True, default=False)
    design: Design | None = eqx.field(static=True, default=None)  # of the search
    anchors: Any = None  # of its linear parameters
    # The search holds the parameters that have a guess; or it also tries the guess as a start.
    holds_guess: bool = eqx.field(static=True, default=False)
    tries_guess: bool = eqx.field(static=True, default=False)

    def held(self, member: Member) -> list[int]:
        """The places of the nonlinear parameters that the search leaves at their guesses."""
        if self.design is None or not self.holds_guess:
            return []
        guessed = [place for place, guess in enumerate(member.guess) if guess is not None]
        return [place for place in guessed if place not in self.design.linear.places]

    def residual(self, free: Vector, args: tuple[Curve, Data]) -> Points:
        if self.poisson:
            return noise.deviance_residuals(args[0](free), args[1])
        return weighted_residuals(free, args)

    def loss_among(self, data: Data) -> Loss | None:
        return self.loss and self.loss.among(data.counted.mean(dtype=data.y.dtype))

    def cost(self, free: Vector, args: tuple[Curve, Data]) -> Float[Array, ""]:
        squares = self.residual(free, args) ** 2
        if loss := self.loss_among(args[1]):
            squares = loss(squares.reshape(-1, loss.block).sum(axis=1))
        return squares.sum() / 2


def weighted_residuals(free: Vector, args: tuple[Curve, Data]) -> Points:
    return noise.gaussian_residuals(args[0](free), args[1])


class Posed(NamedTuple):
    curve: Curve
    data: Data
    box: tuple[Vector, Vector]
    fault: Int[Array, ""]


class Found(NamedTuple):
    x: Vector
    cost: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]


def pose(plan: Plan, member: Member, unknowns: int) -> Posed:
    """A member's problem, which needs at least as many points as it has `unknowns` of its own."""
    x, known = noise.without_gaps(member.x, member.y.shape)
    if member.mask is not None:
        known &= jnp.broadcast_to(member.mask, member.y.shape)
    data, fault = noise.observe(member.y, member.sigma, member.matrix, known, plan.poisson)
    too_few = data.counted.sum() < max(unknowns, 1)
    fault = jnp.where((fault == Fault.NONE.value) & too_few, Fault.TOO_FEW.value, fault)
    if member.mask is not None:
        fault = jnp.where(member.mask.any(), fault, Fault.MASKED.value)
    curve = Curve(plan.model, x, member.fixed, member.y.shape)
    return Posed(curve, data, (jnp.stack(member.lower), jnp.stack(member.upper)), fault)
