"""The base of every method, which turns three small hooks into a turn of the loop."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxdescent.core.linear.dense import Vector, totals
from jaxdescent.core.methods.iterate import Iterate, Trial
from jaxdescent.core.methods.steps import Step, take_step
from jaxdescent.core.problems.problem import Curvature, Model, Point, Problem, Scalar
from jaxdescent.core.solver.loop import Limits, Proposal, State, is_finite, run
from jaxdescent.core.solver.solution import Solution
from jaxdescent.core.solver.status import RUNNING, Status
from jaxdescent.core.solver.stopping import ConvergenceTest, Scales
from jaxdescent.runtime.branching import when
from jaxdescent.runtime.checks import check_choice
from jaxdescent.runtime.trees import cast_like, select, zeros_like_shapes

POOR_GAIN = 0.25
_CHEAP_SOLVE = 32  # up to this many parameters, every point is tested for convergence


class _LastStep(NamedTuple):
    delta: Vector
    predicted_reduction: Scalar
    cost_rounding: Scalar
    small: Bool[Array, ""]


class _Outcome(NamedTuple):
    poor: Bool[Array, ""]
    bracketed: Bool[Array, ""]  # the cost turned upwards within the step
    finite: Bool[Array, ""]


class _Memory(NamedTuple):
    scales: Scales
    last: _LastStep
    outcome: _Outcome
    own: PyTree


class Method(eqx.Module):
    """Anything that can be passed as `method=`. Subclass it to write a method of your own.

    A subclass defines `propose`, and may define `start` and `accept`. Its fields are its options,
    as in a dataclass. The library does the rest: bounds, manifolds, stopping, statuses, history,
    `jit`, `vmap` and derivatives. `solve` and the predicted reduction use the Hessian that an
    attribute `hessian` names, as for `LevenbergMarquardt`; by default JᵀJ.

    >>> class HalfSteps(jd.Method):
    ...     def propose(self, here, state):
    ...         return here.solve() / 2, state
    >>> jd.least_squares(lambda x, _: x**2 - 4, 1.0, method=HalfSteps()).x.round(4).item()
    2.0
    """

    def start(self, here: Iterate) -> PyTree:
        """The method's first state: any pytree of numbers, whose shapes never change."""
        return None

    def propose(self, here: Iterate, state: PyTree) -> tuple[Any, PyTree]:
        """The next step from `here` as a flat vector, and the new state."""
        raise NotImplementedError

    def accept(self, trial: Trial, state: PyTree) -> tuple[ArrayLike, PyTree]:
        """Whether to move to the trial point, and the new state.

        By default every step is taken, and one that is not finite ends the solve. A method that
        defines this is asked for another step instead.
        """
        return True, state

    # The rest is how the loop calls a method. One that forms no quadratic model overrides it.

    @property
    def _default_steps(self) -> int:
        return 1000

    def _captured(self, point: PyTree) -> "Method":
        """With any user's functions that it holds traced, which spares tracing the whole solve."""
        return self

    def _solve(self, problem: Problem, x0: Point, limits: Limits) -> Solution:
        return run(self, problem, x0, limits, implicit=True)

    def _model_kind(self, problem: Problem) -> tuple[Curvature, bool]:
        """Which Hessian the models have, and whether it is left unformed."""
        hessian: Any = getattr(self, "hessian", "auto")
        check_choice("hessian", hessian, ("auto", "gauss_newton", "exact"))
        return problem.default_curvature if hessian == "auto" else hessian, False

    def _begin(self, problem: Problem, x0: Point) -> tuple[Any, PyTree]:
        """The shapes of a model, and the first memory."""

        def first(model: Model) -> _Memory:
            no, zero, vector = jnp.array(False), model.cost, model.gradient
            steps = jnp.int32(0)
            test = ConvergenceTest(problem, x0, model, Scales.initial(vector, zero), zero, steps)
            own = self.start(Iterate(problem, x0, model, test, no))
            own = jax.tree.map(lambda leaf: _typed(leaf, zero.dtype), own)
            return _Memory(
                test.scales, _LastStep(vector, zero, zero, no), _Outcome(no, no, no), own
            )

        shapes = problem.model_shapes(x0, *self._model_kind(problem))
        return shapes, zeros_like_shapes(jax.eval_shape(first, shapes))

    def _evaluate(self, problem: Problem, state: State) -> Any:
        """The model at `state.trial`."""
        return problem.linearize(state.trial, *self._model_kind(problem))

    def _accept(self, problem: Problem, state: State, model: Any) -> tuple[Bool[Array, ""], PyTree]:
        """Whether to move to the trial point, and the updated memory."""
        memory: _Memory = state.memory
        delta, predicted, rounding, _ = memory.last
        before, after = totals(state.model.gradient * delta, model.gradient * delta)
        # A change in cost that rounding hides still shows in the slopes at the two ends.
        # Going by those takes the answer from half the digits to all of them.
        fall, finite = state.model.cost - model.cost, is_finite(state.trial, model)
        hidden = jnp.maximum(jnp.abs(fall), jnp.abs(predicted)) <= rounding
        fall = jnp.where(finite, jnp.where(hidden, -(before + after) / 2, fall), -jnp.inf)
        trial = Trial(delta, model.cost, model.gradient, fall, predicted, model)
        accepted, own = self.accept(trial, memory.own)
        accepted = jnp.asarray(accepted, bool)
        outcome = _Outcome(~accepted | (trial.gain_ratio < POOR_GAIN), finite & (after > 0), finite)
        return accepted, memory._replace(outcome=outcome, own=_like(own, memory.own, "accept"))

    def _propose(
        self, problem: Problem, state: State, accepted: Bool[Array, ""], tol: Scalar
    ) -> Proposal:
        """The next trial point, or a reason to stop at `state.x`."""
        memory: _Memory = state.memory
        x, model, at_start = state.x, state.model, state.steps == 0
        test = ConvergenceTest(problem, x, model, memory.scales, tol, state.steps)
        here = Iterate(problem, x, model, test, state.status == RUNNING)
        own = select(at_start, _like(self.start(here), memory.own, "start"), memory.own)
        step, own = self.propose(here, own)
        if not isinstance(step, Step):
            step = with_undamped_step(here, step)

        trial, delta, predicted = take_step(problem, x, model, step)
        poor, bracketed, finite = memory.outcome
        stuck = ~at_start & memory.last.small & (poor | bracketed)
        status, scales, small = test.verdict(step, stuck, ~at_start & bracketed)
        if type(self).accept is Method.accept:
            status = jnp.where(finite, status, Status.NON_FINITE.value)
        last = _LastStep(delta, predicted, test.cost_rounding, small)
        return Proposal(
            trial, _Memory(scales, last, memory.outcome, _like(own, memory.own)), status
        )


def with_undamped_step(here: Iterate, delta: Vector) -> Step:
    """Damping alone can make a step small, so convergence is judged on the undamped one."""
    if jnp.shape(delta) != here.gradient.shape:
        raise ValueError(
            f"propose must return (step, state), with a step of shape {here.gradient.shape}, "
            f"not {jnp.shape(delta)}"
        )
    delta, test = jnp.asarray(delta, here.cost.dtype), here._test

    def undamped() -> Step:
        return here._step(0, 1)._replace(delta=delta)

    if len(delta) <= _CHEAP_SOLVE:
        return undamped()
    small = (jnp.abs(delta) <= test.negligible).all()
    slowing = small | (-here.gradient @ delta <= test.squared_rounding)
    unchecked = Step(
        delta, jnp.full_like(delta, jnp.inf), jnp.array(True), jnp.zeros_like(here.cost)
    )
    return when(here._wanted & slowing, undamped, unchecked)


def _typed(leaf: Any, dtype: Any) -> Array:
    leaf = jnp.asarray(leaf)
    weak_float = jax.typeof(leaf).weak_type and jnp.issubdtype(leaf.dtype, jnp.floating)
    return leaf.astype(dtype if weak_float else leaf.dtype)


def _like(state: PyTree, first: PyTree, hook: str = "propose") -> PyTree:
    def kinds(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: (jnp.shape(a), jnp.result_type(a).kind in "fc"), tree)

    # A Python integer may stand for a float, but a float must not be cut to an integer.
    if jax.tree.structure(state) == jax.tree.structure(first):
        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(first), strict=True)
        if all(kinds(a)[0] == kinds(b)[0] and kinds(a)[1] <= kinds(b)[1] for a, b in pairs):
            return cast_like(state, first)
    found, wanted = (jax.tree.map(jax.typeof, tree) for tree in (state, first))
    raise TypeError(f"{hook} must return a state like that of start, {wanted}, not {found}")


def check_method(method: object, name: str = "method") -> None:
    if not isinstance(method, Method):
        raise TypeError(
            f"{name} must be a method such as jd.LevenbergMarquardt() (mind the parentheses), "
            f"jd.Optax(optimizer) or a fitted cascade, not {method!r}"
        )
    if all(getattr(type(method), hook) is getattr(Method, hook) for hook in _ENTRIES):
        raise TypeError(f"{type(method).__name__} must define propose(self, here, state)")


_ENTRIES = ("propose", "_propose", "_solve")
