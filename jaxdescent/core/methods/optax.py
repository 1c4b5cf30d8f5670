"""First-order steps, from any Optax optimiser."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxdescent.core.linear.dense import Vector, generic_vector, nonzero, norm
from jaxdescent.core.methods.method import Method
from jaxdescent.core.problems.problem import Point, Problem, Scalar
from jaxdescent.core.solver.loop import Proposal, State
from jaxdescent.core.solver.status import RUNNING, Status
from jaxdescent.core.solver.stopping import free_gradient
from jaxdescent.runtime.checks import check_count
from jaxdescent.runtime.trees import Layout, cast_like


class _Slope(NamedTuple):
    cost: Scalar
    gradient: Vector


class _Memory(NamedTuple):
    optimizer: PyTree
    delta: Vector
    # The greatest ‖Δx‖ / ‖Δgradient‖ so far. Times the gradient, it estimates the way to go.
    compliance: Scalar
    reach: Scalar  # the greatest ‖x‖ so far


class Optax(Method):
    """Any Optax optimiser, line searches included. Only gradients are formed.

    It has converged when the gradient, divided by the least curvature met so far, is within
    `tol` of the size of x.

    Args:
        optimizer: It is given gradients in the structure of the parameters.
        max_steps: A limit for this optimiser alone, which is of use in a `Chain`.

    >>> method = jd.Optax(optax.lbfgs())
    >>> jd.least_squares(lambda x, _: x**2 - 4, 1.0, method=method).x.round(4).item()
    2.0
    """

    optimizer: Any
    max_steps: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not all(hasattr(self.optimizer, name) for name in ("init", "update")):
            raise TypeError(
                f"optimizer must be an Optax optimiser such as optax.adam(1e-2), "
                f"not {self.optimizer!r}"
            )
        if self.max_steps is not None:
            check_count("max_steps", self.max_steps)

    @property
    def _default_steps(self) -> int:
        return 10_000 if self.max_steps is None else self.max_steps

    def _begin(self, problem: Problem, x0: Point) -> tuple[_Slope, _Memory]:
        # One short probe measures a first curvature, so that a start at the minimum is known.
        model, size = _Slope(*problem.cost_and_gradient(x0)), norm(problem.magnitude(x0))
        probe = generic_vector(len(model.gradient), size.dtype)
        probe *= problem.precision(x0) ** 0.5 * nonzero(size) / norm(probe)
        _, nearby = problem.cost_and_gradient(problem.retract(x0, probe))
        compliance = _compliance(probe, nearby - model.gradient)
        with _explained():
            state = self.optimizer.init(problem.as_parameters(_coordinates(problem, x0)))
        return model, _Memory(state, jnp.zeros_like(probe), compliance, size)

    def _evaluate(self, problem: Problem, state: State) -> _Slope:
        return _Slope(*problem.cost_and_gradient(state.trial))

    def _accept(
        self, problem: Problem, state: State, model: _Slope
    ) -> tuple[Bool[Array, ""], _Memory]:
        met = _compliance(state.memory.delta, model.gradient - state.model.gradient)
        compliance = jnp.maximum(state.memory.compliance, met)
        return jnp.array(True), state.memory._replace(compliance=compliance)

    def _propose(
        self, problem: Problem, state: State, accepted: Bool[Array, ""], tol: Scalar
    ) -> Proposal:
        import optax  # slow to import, and loaded already by whoever built the optimiser

        x, memory, here = state.x, state.memory, _coordinates(problem, state.x)
        gradient = free_gradient(problem, x, state.model.gradient)
        parameters, gradients = problem.as_parameters(here), problem.as_parameters(gradient)
        layout = Layout.of(parameters)

        def moved(delta: Vector) -> Point:
            return problem.project(problem.retract(x, delta))

        with _explained():
            updates, optimizer = optax.with_extra_args_support(self.optimizer).update(
                gradients,
                memory.optimizer,
                parameters,
                value=state.model.cost,
                grad=gradients,
                value_fn=lambda there: _cost(problem)(moved(layout.flatten(there) - here)),
            )
        optimizer = cast_like(optimizer, memory.optimizer)
        delta = layout.flatten(updates, here.dtype)

        size = norm(problem.magnitude(x))
        reach = jnp.maximum(memory.reach, size)
        near = norm(gradient) * memory.compliance <= tol * (size + jnp.sqrt(tol) * reach)
        curved = memory.compliance > 0
        status = jnp.where(near & curved, Status.CONVERGED.value, RUNNING)
        # With no slope and no curvature, only a bound or a zero cost can vouch for the point.
        vouched = state.model.gradient.any() | (state.model.cost == 0)
        level = jnp.where(vouched, Status.CONVERGED.value, Status.DEGENERATE.value)
        status = jnp.where(~curved & ~gradient.any(), level, status)
        if self.max_steps is not None:
            spent = (status == RUNNING) & (state.steps >= self.max_steps)
            status = jnp.where(spent, Status.MAX_STEPS.value, status)
        trial = moved(delta)
        taken = delta if problem.lower is None else trial - x
        memory = _Memory(optimizer, taken, memory.compliance, reach)
        return Proposal(trial, memory, jnp.where(accepted, status, Status.NON_FINITE.value))


def _cost(problem: Problem) -> Callable[[Point], Scalar]:
    """The cost, for a line search to differentiate by the problem's own gradient."""
    if not problem.is_euclidean:
        return problem.cost
    cost = jax.custom_jvp(lambda x: problem.cost(x))

    @cost.defjvp
    def _(at: tuple, along: tuple) -> tuple[Scalar, Scalar]:
        value, gradient = problem.cost_and_gradient(*at)
        return value, gradient @ along[0]

    return cost


def _compliance(delta: Vector, change: Vector) -> Scalar:
    convex = jnp.sum(delta * change) > 0
    return jnp.where(convex, norm(delta) / nonzero(norm(change)), 0)


def _coordinates(problem: Problem, x: Point) -> Vector:
    """What the optimiser sees as its parameters: x, or on a manifold the origin of a chart."""
    return x if problem.is_euclidean else jnp.zeros_like(problem.magnitude(x))


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(
            f"jd.Optax cannot drive this optimiser ({error}). It passes plain parameters, their "
            "gradient, `value`, `grad` and `value_fn`, so it suits neither optax.lookahead, which "
            "keeps two sets of parameters, nor optax.contrib.sophia, which asks for `obj_fn`. Use "
            "the inner optimiser alone, or subclass jd.Method"
        ) from error
