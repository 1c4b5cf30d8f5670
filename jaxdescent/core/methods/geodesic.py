"""Geodesic acceleration: a second-order correction that follows a curved valley."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdescent.core.linear.dense import Vector, norm, solve_definite
from jaxdescent.core.methods.iterate import Iterate
from jaxdescent.core.methods.steps import Step
from jaxdescent.core.problems.problem import System

# A larger acceleration, as a share of the velocity, means that the series cannot be trusted.
_MOST_ACCELERATION = 0.75
_PROBE = 0.1


def accelerated(here: Iterate, step: Step, metric: Vector) -> Step:
    """v + a/2, where a = −(JᵀJ + λD²)⁻¹Jᵀr″ and r″ is along v (Transtrum and Sethna, 2012)."""
    velocity, problem = step.delta, here._residual_problem
    origin = jnp.zeros_like(velocity)
    if problem.has_forward_mode:

        def slope(at: Vector) -> jax.Array:
            return jax.jvp(here.residual, (at,), (velocity,))[1]

        bend = jax.jvp(slope, (origin,), (velocity,))[1]
    else:
        rise = (here.residual(_PROBE * velocity) - here.residual()) / _PROBE
        bend = 2 / _PROBE * (rise - here.jacobian() @ velocity)
    bend = jnp.where(jnp.isfinite(bend), bend, 0)
    gradient = (problem.weights(here.residual()) * bend) @ here.jacobian()
    # A correction needs no great accuracy, so the normal equations will do.
    system = System(step.damping, metric, here._test.free, here._wanted)
    model = dataclasses.replace(here._model, gradient=gradient)
    acceleration = solve_definite(*system.normal_equations(model), metric)[0].step
    trusted = norm(metric * acceleration) <= _MOST_ACCELERATION * norm(metric * velocity)
    return step._replace(correction=jnp.where(trusted, acceleration / 2, 0))
