"""Coarse-to-fine descent, begun again nearby if it ends on a poor match."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.align.levels import Level
from jaxdescent.align.problem import AlignmentProblem, Estimate
from jaxdescent.align.scene import coarse_views
from jaxdescent.align.verdict import Match, judge, measure
from jaxdescent.align.warps import Matrix, compose
from jaxdescent.core.batching import Turn, iterate
from jaxdescent.core.loop import Limits, run, with_status
from jaxdescent.core.methods.newton import GaussNewton
from jaxdescent.core.problem import Scalar
from jaxdescent.core.solution import History, Solution
from jaxdescent.core.status import Status
from jaxdescent.core.trees import select

_COARSE_STEPS = 12
_COARSE_TOL = 0.1  # in pixels of the level
# Steps on the finest level cost most. After this many, only a promising attempt gets more.
_TRIAL_STEPS = 3
_PROMISING = 0.75  # as a share of the least score of a success
# A score that ends the search, without a loss and with one, which expects occlusion. Below it, a
# match may still be the best that there is.
_SURE, _SURE_IF_ROBUST = 0.7, 0.6
_SHIFT = 0.4  # of the later starts, in units of half the template

Count = Int[Array, ""]


class Outcome(NamedTuple):
    solution: Solution
    match: Match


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
    tol: Scalar
    min_score: Scalar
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

    def run(self, start: Matrix, guess: Matrix | None) -> Outcome:
        """The best match from `start`, after trying a learned `guess` if there is one."""
        last = len(self.stages) - 1
        # Each attempt is a shift of the start, and the stage at which it joins.
        attempts = [(0.0, 0.0, 0)]
        if self.retry and self.levels:
            attempts += [(0, 0, last - len(self.levels))]
            attempts += [(_SHIFT * x, _SHIFT * y, 0) for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1))]
            attempts = list(dict.fromkeys([*attempts, (0, 0, last - 1), (0, 0, last)]))
        shifts = np.array([[[1, 0, x], [0, 1, y], [0, 0, 1]] for x, y, _ in attempts])
        starts, joins = compose(start, shifts), [stage for *_, stage in attempts]
        if guess is not None:
            starts = jnp.concatenate([guess[None], starts if self.retry else starts[:0]])
            # A guess is close already, and needs only the last few stages.
            joins = [last - min(len(self.levels), 2) if self.levels else 0, *joins]
        if len(starts) > 1:
            return self._best(starts, jnp.array(joins, jnp.int32))

        def only(_: None) -> Turn:
            x = self._unstarted(starts[0]).solution.x
            return Turn(None, jnp.array(True), self._descend(x, joins[0], self.max_steps))

        return iterate(only, None)[0]

    def _best(
        self, starts: Float[Array, "attempts 3 3"], joins: Int[Array, " attempts"]
    ) -> Outcome:
        enough = jnp.maximum(
            _SURE if self.problem.loss is None else _SURE_IF_ROBUST, self.min_score
        )
        # A history is that of one solve, which must then not be cut in two.
        trial = self.max_steps if self.history else min(_TRIAL_STEPS, self.max_steps)
        blank = self._unstarted(starts[0])

        def turn(state: _Progress) -> Turn:
            attempt, best, latest, resuming, steps = state
            fresh = blank.solution.x._replace(matrix=starts[attempt]), joins[attempt], trial
            resumed = latest, len(self.stages) - 1, self.max_steps - trial
            solution, match = self._descend(*select(resuming, resumed, fresh))
            cut_short = (
                (solution.status == Status.MAX_STEPS.value) & ~resuming & (trial < self.max_steps)
            )
            resuming = cut_short & (match.score >= _PROMISING * self.min_score)
            new = Outcome(with_status(solution, cut_short, Status.OFF_TARGET), match)

            confirmed = best.solution.success & (_gap(new, best) < 1)
            # A later attempt must be a success to displace the one that was asked for.
            better = new.solution.success & (_merit(new) > _merit(best) + 0.01)
            best = select((attempt == 0) | better, new, best)
            attempt, steps = attempt + ~resuming, steps + solution.steps
            sure = confirmed | (best.solution.success & (best.match.score >= enough))
            result = best._replace(solution=dataclasses.replace(best.solution, steps=steps))
            state = _Progress(attempt, best, solution.x, resuming, steps)
            return Turn(state, sure | (attempt >= len(starts)), result)

        zero = jnp.int32(0)
        return iterate(turn, _Progress(zero, blank, blank.solution.x, jnp.array(False), zero))[0]

    def _descend(self, x: Estimate, first: Count | int, finest_steps: Count | int) -> Outcome:
        """Run the stages from the `first` on."""
        problem, frame, dtype = self.problem, self.problem.frame, x.matrix.dtype
        coarse, stages = None, jnp.array(self.stages, jnp.int32)
        if self.coarse is not None:
            image = problem.finest[1].pixels
            coarse = self.coarse, coarse_views(image, x.matrix, frame, self.levels, frame.radius)

        def solve(index: Count, earlier: Solution) -> Solution:
            level, moving = stages[index]
            posed = dataclasses.replace(problem, moving=moving)
            if coarse is not None:
                place = jnp.maximum(level - self.levels[0], 0)
                own = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, place, 0, False), coarse)
                posed = dataclasses.replace(posed, coarse=own, on_coarse=level > 0)
            tol = jnp.where(level > 0, _COARSE_TOL * (1 << level).astype(dtype), self.tol)
            tol = jnp.maximum(tol / frame.radius, 2 * jnp.finfo(dtype).eps)
            steps = jnp.where(index < len(stages) - 1, _COARSE_STEPS, finest_steps)
            solution = run(GaussNewton(), posed, earlier.x, Limits(tol, steps, self._rows))
            return dataclasses.replace(solution, steps=earlier.steps + solution.steps)

        start = dataclasses.replace(self._unstarted(x.matrix).solution, x=x)
        solution = lax.fori_loop(jnp.int32(first), jnp.int32(len(stages)), solve, start)
        match = measure(problem, solution.x)
        return Outcome(judge(solution, match, self.min_score), match)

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
        solution = Solution(x, zero, zero, none, none, no, log if self.history else None)
        return Outcome(solution, Match(appearance, zero, zero, no, no))


def _merit(outcome: Outcome) -> Scalar:
    """Successes first; and a small part in view must match better to count as much."""
    solution, match = outcome
    return jnp.nan_to_num(match.score * jnp.sqrt(match.overlap)) + 2 * solution.success


def _gap(first: Outcome, second: Outcome) -> Scalar:
    """About how many pixels apart two answers put the template's edge."""
    return jnp.abs(first.solution.x.matrix - second.solution.x.matrix)[:2].max()
