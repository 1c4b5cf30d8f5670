"""A fitted cascade, as a method of the solver loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdescent.core.linear.dense import Vector, norm
from jaxdescent.core.methods.chain import joined
from jaxdescent.core.methods.method import Method
from jaxdescent.core.problems.problem import Point, Problem, Scalar
from jaxdescent.core.solver.loop import Limits, Proposal, State, run
from jaxdescent.core.solver.solution import Solution
from jaxdescent.core.solver.status import RUNNING, Status
from jaxdescent.runtime.checks import check_count
from jaxdescent.runtime.inputs import as_parameters
from jaxdescent.runtime.loops import in_chunks
from jaxdescent.runtime.saving import saveable
from jaxdescent.runtime.snapshots import snapshot_of
from jaxdescent.runtime.tracing import Closed
from jaxdescent.runtime.trees import Layout, cast_like
from jaxdescent.sdm.partitions import Features, Partition


@saveable("sdm.Cascade")
class Cascade(Method):
    """Learned descent: stage k takes the step Δx = bₖ − Rₖ·r(x). `jd.sdm.fit` makes one.

    It never differentiates the residual. It reports success if it ends as close to the data as
    its good training runs did, and `OFF_TARGET` otherwise. Derivatives of its result pass
    through the stages.

    Attributes:
        weights: The maps R. With a partition there is an axis of regions after that of stages.
        biases: The offsets b, or None.
        training_error: The RMS distance to the solutions at the start and after each stage.
        validation_error: The same on the validation set, or None.
    """

    weights: Float[Array, "stages *regions outputs features"]
    biases: Float[Array, "stages *regions outputs"] | None
    training_error: Float[Array, " stages+1"]
    validation_error: Float[Array, " stages+1"] | None
    # The largest final ‖r‖ that is a success. With a bias r has no target, so the last ‖Δx‖.
    _misfit_limit: Float[Array, ""]
    _partition: Partition | None = None
    _difference: Callable[[Any, Any], Any] | None = None
    _hint: PyTree = None
    _hinted: bool = eqx.field(static=True, default=False)
    _pruning: tuple[int, int] | None = eqx.field(static=True, default=None)

    @property
    def stages(self) -> int:
        return self.weights.shape[0]

    @property
    def regions(self) -> int:
        return self.weights.shape[1] if self.weights.ndim == 4 else 1

    def with_hint(self, hint: PyTree) -> "Cascade":
        """This cascade, choosing its region at each stage as if `hint` were the solution."""
        if not self._hinted:
            raise ValueError('a hint needs a cascade fitted with a partition and select="hint"')
        return dataclasses.replace(self, _hint=as_parameters("hint", hint))

    def pruned(self, after: int, keep: int) -> "Cascade":
        """This cascade, going on with only the `keep` best regions `after` so many stages."""
        check_count("after", after, 1)
        check_count("keep", keep, 1)
        if self._hinted or after >= self.stages or keep > self.regions:
            raise ValueError(
                f'pruning needs select="cost", after < {self.stages} and keep ≤ {self.regions}'
            )
        return dataclasses.replace(self, _pruning=(after, keep))

    def __repr__(self) -> str:
        *_, outputs, features = self.weights.shape
        return (
            f"Cascade(stages={self.stages}, regions={self.regions}, parameters={outputs}, "
            f"features={features}, bias={self.biases is not None})"
        )

    @property
    def _default_steps(self) -> int:
        return self.stages

    def _captured(self, point: PyTree) -> Method:
        partition, difference = self._partition, self._difference
        if partition is None or self._hint is None or Layout.of(self._hint) != Layout.of(point):
            return self
        if difference is not None:
            difference = snapshot_of("difference", difference, point, point)
        partition = partition._captured(point, *self.weights.shape[-2:])
        return dataclasses.replace(self, _partition=partition, _difference=difference)

    def _step(self, stage: Array | int, region: Array | int, features: Features) -> Vector:
        place = (stage, region)[: self.weights.ndim - 2]
        step = -jnp.asarray(self.weights, features.dtype)[place] @ features
        return step if self.biases is None else step + jnp.asarray(self.biases, step.dtype)[place]

    def _solve(self, problem: Problem, x0: Point, limits: Limits) -> Solution:
        shapes = jax.eval_shape(lambda: (problem.magnitude(x0), problem.features(x0)))
        if (found := tuple(part.size for part in shapes)) != self.weights.shape[-2:]:
            raise ValueError(
                f"method is a cascade for (parameters, residuals) = {self.weights.shape[-2:]}, "
                f"but this problem has {found}; fit one on this problem"
            )
        if self._hinted and self._hint is None:
            raise ValueError("method chooses its regions from a hint: use cascade.with_hint(x)")
        if self._hinted or self.regions == 1:
            whole = _Stages(self, jnp.int32(0), 0, self.stages)
            return in_chunks(lambda: whole._solve(problem, x0, limits))
        return in_chunks(lambda: self._search(problem, x0, limits))

    def _search(self, problem: Problem, x0: Point, limits: Limits) -> Solution:
        """Run every region, and keep the lowest cost."""

        def finish(region: Array, earlier: Solution) -> Solution:
            rest = limits._replace(steps=limits.steps - earlier.steps)
            return joined(
                earlier, _Stages(self, region, cut, self.stages)._solve(problem, earlier.x, rest)
            )

        def best(solutions: Solution, count: int) -> tuple[Solution, Int[Array, " count"]]:
            costs = jnp.where(jnp.isnan(solutions.cost), jnp.inf, solutions.cost)
            order = (
                jnp.argsort(lax.stop_gradient(costs))[:count] if count > 1 else costs.argmin()[None]
            )
            return jax.tree.map(lambda leaf: leaf[order], solutions), order.astype(jnp.int32)

        cut, keep = self._pruning or (self.stages, 1)
        regions = jnp.arange(self.regions, dtype=jnp.int32)
        solutions = jax.vmap(lambda r: _Stages(self, r, 0, cut)._solve(problem, x0, limits))(
            regions
        )
        solutions, regions = best(solutions, keep)
        if cut < self.stages:
            solutions, _ = best(jax.vmap(finish)(regions, solutions), 1)
        return jax.tree.map(lambda leaf: leaf[0], solutions)


class _Reading(NamedTuple):
    cost: Scalar
    features: Features
    gradient: None = None


class _Stages(Method):
    """Stages `first` to `last` of a cascade, in one region unless a hint chooses."""

    cascade: Cascade
    region: Int[Array, ""]
    first: int = eqx.field(static=True)
    last: int = eqx.field(static=True)

    @property
    def _default_steps(self) -> int:
        return self.last - self.first

    def _solve(self, problem: Problem, x0: Point, limits: Limits) -> Solution:
        return run(self, problem, x0, limits, length=self._default_steps)

    def _begin(self, problem: Problem, x0: Point) -> tuple[_Reading, tuple]:
        shapes = jax.eval_shape(lambda: _Reading(*problem.cost_and_features(x0)))
        # The stage is counted apart from the steps, so that a batch shares one map.
        return shapes, (jnp.int32(self.first), jnp.zeros((), shapes.cost.dtype))

    def _evaluate(self, problem: Problem, state: State) -> _Reading:
        return _Reading(*problem.cost_and_features(state.trial))

    def _accept(self, problem: Problem, state: State, model: _Reading) -> tuple[Array, tuple]:
        return jnp.array(True), state.memory

    def _propose(
        self, problem: Problem, state: State, accepted: Bool[Array, ""], tol: Scalar
    ) -> Proposal:
        cascade, x, features = self.cascade, state.x, state.model.features
        stage, last_length = state.memory
        region = self.region
        if cascade._hinted:
            assert cascade._partition is not None
            estimate = problem.as_point(x)
            update = flat_difference(cascade._difference, cascade._hint, estimate)
            region = cascade._partition._region(estimate, update.astype(features.dtype), features)
        step = cascade._step(jnp.minimum(stage, self.last - 1), region, features)

        misfit = lax.stop_gradient(norm(features) if cascade.biases is None else last_length)
        limit = jnp.asarray(cascade._misfit_limit, misfit.dtype)
        verdict = jnp.where(misfit <= limit, Status.CONVERGED.value, Status.OFF_TARGET.value)
        status = jnp.where(stage < self.last, RUNNING, verdict)
        trial = problem.project(problem.retract(x, step))
        memory = (stage + 1, norm(lax.stop_gradient(step)))
        return Proposal(trial, memory, jnp.where(accepted, status, Status.NON_FINITE.value))


def flat_difference(difference: Callable | None, target: PyTree, x: PyTree) -> Vector:
    """The step from `x` to `target`."""
    if Layout.of(target) != Layout.of(x):
        raise ValueError(
            f"a hint must be shaped like x0, {Layout.of(x).shapes}, not {Layout.of(target).shapes}"
        )
    target = cast_like(target, x) if isinstance(difference, Closed) else target
    step = jax.tree.map(jnp.subtract, target, x) if difference is None else difference(target, x)
    return Layout.of(step).flatten(step)
