"""Coarse-to-fine descent, begun again nearby if it ends on a poor match."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdescent.align.guess import Guess
from jaxdescent.align.levels import Level
from jaxdescent.align.problem import AlignmentProblem, Estimate
from jaxdescent.align.scene import coarse_views
from jaxdescent.align.verdict import Match, Outcome, assess
from jaxdescent.align.warps import PARAMETERS, Matrix, compose
from jaxdescent.core.methods.newton import GaussNewton
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.core.solver.loop import Limits, run, with_status
from jaxdescent.core.solver.solution import History, Solution
from jaxdescent.core.solver.status import Status
from jaxdescent.runtime.branching import when
from jaxdescent.runtime.loops import Iteration, in_chunks, iterate
from jaxdescent.runtime.trees import select

_COARSE_STEPS = 12
_COARSE_TOL = 0.1  # in pixels of the level
# Steps on the finest level cost most. After this many, only a promising attempt gets more.
_TRIAL_STEPS = 3
# A score that ends the search, without a loss and with one, which expects occlusion. Below it, a
# match may still be the best that there is.
_ENOUGH, _ENOUGH_IF_ROBUST = 0.7, 0.6
_SHIFT, _ZOOM = 0.4, 1.3  # of the later starts; the shift is in units of half the template

Count = Int[Array, ""]


class _Attempt(NamedTuple):
    """A shift and a scaling of the start, and the stage at which the descent joins."""

    x: float = 0
    y: float = 0
    zoom: float = 1
    stage: int = 0
    learned: bool = False  # a cascade moves the start first


class _Progress(NamedTuple):
    attempt: Count
    best: Outcome
    latest: Estimate
    resuming: Bool[Array, ""]  # the attempt goes on from `latest`
    steps: Count


class Search(eqx.Module):
    """The plan for one image. `problem` is posed on the finest level."""

    problem: AlignmentProblem
    coarse: Level | None
    guess: Guess | None
    tol: Scalar
    min_score: Scalar
    test_significance: bool = eqx.field(static=True)
    levels: range = eqx.field(static=True)  # the coarse ones
    max_steps: int = eqx.field(static=True)
    retry: bool = eqx.field(static=True)
    fit_gain_first: bool = eqx.field(static=True)
    history: bool = eqx.field(static=True)

    @property
    def stages(self) -> list[tuple[int, int]]:
        """For each solve, its level and how many of the warp's parameters move."""
        n = self.problem.parameters
        stages = [(level, n) for level in reversed(self.levels)]
        if stages:
            # A shift alone has the widest basin, and cannot fold the template on to a wrong match.
            fewer = (2, 4) if self.problem.algorithm.robust else (2,)
            stages = [(self.levels[-1], some) for some in fewer if some < n] + stages
        elif self.fit_gain_first:
            stages = [(0, 0)]
        return [*stages, (0, n)]

    @property
    def attempts(self) -> list[_Attempt]:
        last = len(self.stages) - 1
        whole = last - len(self.levels)  # the first stage that moves every parameter
        sides = (1, 0), (-1, 0), (0, 1), (0, -1)
        # A warp that cannot scale could not undo a zoom.
        zoom = _ZOOM if self.problem.parameters >= PARAMETERS["similarity"] else 1
        nearby = [_Attempt(zoom=1 / zoom), _Attempt(zoom=zoom)]
        nearby += [_Attempt(_SHIFT * x, _SHIFT * y, 1 / zoom) for x, y in sides]
        attempts = [_Attempt()]
        if self.retry and self.levels:
            attempts += [nearby[0], _Attempt(stage=whole), *nearby[1:]]
            attempts += [_Attempt(stage=last - 1), _Attempt(stage=last)]
        if self.guess is None:
            return list(dict.fromkeys(attempts))
        # A guess is close already, and needs only the last few stages.
        stage = max(whole, last - 2) if self.levels else 0
        first, *later = (one._replace(stage=stage, learned=True) for one in (_Attempt(), *nearby))
        return (
            list(dict.fromkeys([first, attempts[0], *later, *attempts])) if self.retry else [first]
        )

    def run(self, start: Matrix) -> tuple[Solution, Match]:
        """The best match that the attempts find from `start`."""
        best = self._best(start) if len(self.attempts) > 1 else self._only(start)
        doubtful = best.solution.success & ~best.accepted
        return with_status(best.solution, doubtful, Status.OFF_TARGET), best.match

    def _only(self, start: Matrix) -> Outcome:
        def only(_: None) -> Iteration:
            x, stage = self._begin(start, 0, jnp.array(True))
            return Iteration(None, jnp.array(True), self._descend(x, stage, self.max_steps))

        return iterate(only, None)[0]

    def _begin(self, start: Matrix, attempt: Count | int, wanted: Array) -> tuple[Estimate, Count]:
        """The point and the stage at which an attempt begins."""
        changes = [[[a.zoom, 0, a.x], [0, a.zoom, a.y], [0, 0, 1]] for a in self.attempts]
        matrix = compose(start, jnp.array(changes, start.dtype)[attempt])
        stage, learned = jnp.array([(a.stage, a.learned) for a in self.attempts], jnp.int32)[
            attempt
        ]
        if self.guess is not None:
            guess = partial(self.guess, self.problem.finest[1].pixels, matrix, self.problem.frame)
            matrix = when(wanted & (learned > 0), guess, matrix)
        return self._unstarted(matrix).solution.x, stage

    def _best(self, start: Matrix) -> Outcome:
        enough = jnp.maximum(
            _ENOUGH if self.problem.loss is None else _ENOUGH_IF_ROBUST, self.min_score
        )
        # A history is that of one solve, which must then not be cut in two.
        trial = self.max_steps if self.history else min(_TRIAL_STEPS, self.max_steps)
        blank = self._unstarted(start)

        def attempt_once(state: _Progress) -> Iteration:
            def begin() -> tuple:
                fresh = *self._begin(start, state.attempt, ~state.resuming), trial
                resumed = state.latest, len(self.stages) - 1, self.max_steps - trial
                return select(state.resuming, resumed, fresh)

            new = self._descend(*(in_chunks(begin) if self.guess is None else begin()))
            return in_chunks(lambda: record(state, new))

        def record(state: _Progress, new: Outcome) -> Iteration:
            attempt, best, _, resuming, steps = state
            solution = new.solution
            cut_short = (
                (solution.status == Status.MAX_STEPS.value) & ~resuming & (trial < self.max_steps)
            )
            resuming = cut_short & new.promising
            new = new._replace(solution=with_status(solution, cut_short, Status.OFF_TARGET))

            confirmed = best.solution.success & (_distance(new, best) < 1)
            # A later attempt must be a success to displace the one that was asked for.
            gain = _merit(new, self.min_score) - _merit(best, self.min_score)
            better = new.solution.success & (gain > 0.01)
            best = select((attempt == 0) | better, new, best)
            attempt, steps = attempt + ~resuming, steps + solution.steps
            good = best.solution.success & best.accepted & (best.match.score >= enough)
            found = confirmed | good
            result = best._replace(solution=dataclasses.replace(best.solution, steps=steps))
            state = _Progress(attempt, best, solution.x, resuming, steps)
            return Iteration(state, found | (attempt >= len(self.attempts)), result)

        zero = jnp.int32(0)
        first = _Progress(zero, blank, blank.solution.x, jnp.array(False), zero)
        return iterate(attempt_once, first)[0]

    def _descend(self, x: Estimate, first: Count | int, finest_steps: Count | int) -> Outcome:
        """Run the stages from the `first` on."""
        problem, frame, dtype = self.problem, self.problem.frame, x.matrix.dtype
        coarse, count = None, len(self.stages)
        if self.coarse is not None:
            views = partial(coarse_views, problem.finest[1], x.matrix, frame, self.levels)
            coarse = self.coarse, in_chunks(lambda: views(frame.radius))

        def settings(index: Count, status: Count) -> tuple:
            level, moving = jnp.array(self.stages, jnp.int32)[index]
            tol = jnp.where(level > 0, _COARSE_TOL * (1 << level).astype(dtype), self.tol)
            steps = jnp.where(index < count - 1, _COARSE_STEPS, finest_steps)
            # A stage seldom recovers from one that moved everything and did not settle.
            unsettled = (index > count - 1 - len(self.levels)) & (status != Status.CONVERGED.value)
            steps = jnp.where(unsettled & (level > 0), _TRIAL_STEPS, steps)
            return moving, level - self.levels.start, tol / frame.radius, steps

        def solve(index: Count, earlier: Solution) -> Solution:
            moving, place, tol, steps = in_chunks(lambda: settings(index, earlier.status))
            stage = dataclasses.replace(problem, moving=moving)
            if coarse is not None:
                stage = dataclasses.replace(stage, coarse=coarse, coarse_index=place)
            solution = run(GaussNewton(), stage, earlier.x, Limits(tol, steps, self._rows))
            return dataclasses.replace(solution, steps=earlier.steps + solution.steps)

        start = dataclasses.replace(self._unstarted(x.matrix).solution, x=x)
        solution = lax.fori_loop(jnp.int32(first), jnp.int32(count), solve, start)
        return in_chunks(lambda: assess(problem, solution, self.min_score, self.test_significance))

    @property
    def _rows(self) -> int:
        return self.history * (self.max_steps + 1)

    def _unstarted(self, start: Matrix) -> Outcome:
        zero, no, none = jnp.zeros((), start.dtype), jnp.array(False), jnp.int32(0)
        appearance = jnp.zeros_like(self.problem.finest[0].gains)
        x = Estimate(start, appearance[: None if self.problem.algorithm.carries_appearance else 0])
        log = jax.tree.map(
            lambda a: jnp.zeros((self._rows, *a.shape), a.dtype), History(x, zero, zero)
        )
        solution = Solution(
            x=x,
            cost=zero,
            gradient_norm=zero,
            steps=none,
            status=none,
            success=no,
            history=log if self.history else None,
        )
        return Outcome(solution, Match(appearance, zero, zero), no, no)


def _merit(outcome: Outcome, min_score: Scalar) -> Scalar:
    """Successes first; and a small part in view must match better to count as much."""
    score, overlap = outcome.match.score, outcome.match.overlap
    score = jnp.where(outcome.accepted, jnp.maximum(score, min_score), score)
    return jnp.nan_to_num(score * jnp.sqrt(overlap)) + 2 * outcome.solution.success


def _distance(first: Outcome, second: Outcome) -> Scalar:
    """About how many pixels apart two answers put the template's edge."""
    return jnp.abs(first.solution.x.matrix - second.solution.x.matrix)[:2].max()
