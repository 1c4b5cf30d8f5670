"""Coarse-to-fine descent, begun again nearby if it ends on a poor match."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxdescent.align.levels import Level
from jaxdescent.align.problem import AlignmentProblem, Estimate
from jaxdescent.align.scene import View, coarse_views
from jaxdescent.align.verdict import Match, judge, measure
from jaxdescent.align.warps import Matrix, compose
from jaxdescent.core.batching import Turn, iterate
from jaxdescent.core.loop import Limits, run
from jaxdescent.core.methods.newton import GaussNewton
from jaxdescent.core.problem import Scalar
from jaxdescent.core.solution import History, Solution
from jaxdescent.core.status import Status
from jaxdescent.core.trees import select

_COARSE_STEPS = 15
_COARSE_TOL = 0.1  # in pixels of the level
# A score that ends the search, without a loss and with one, which expects occlusion. Below it, a
# match may still be the best that there is.
_SURE, _SURE_IF_ROBUST = 0.7, 0.6
SHIFT = 0.4  # of the later starts, in units of half the template


JOIN = 2


class Stage(NamedTuple):
    level: int
    moving: int  # how many parameters of the warp
    steps: int


class Outcome(NamedTuple):
    solution: Solution
    match: Match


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
    def stages(self) -> list[Stage]:
        n = self.problem.parameters
        stages = [Stage(level, n, _COARSE_STEPS) for level in reversed(self.levels)]
        if stages:
            # A shift alone has the widest basin, and cannot fold the template on to a wrong match.
            fewer = (2, 4) if self.problem.algorithm.robust else (2,)
            stages = [stages[0]._replace(moving=some) for some in fewer if some < n] + stages
        elif self.fit_gain_first:
            stages = [Stage(0, 0, 1)]
        return [*stages, Stage(0, n, self.max_steps)]

    def run(self, start: Matrix, guess: Matrix | None) -> Outcome:
        """The best match from `start`, after trying a learned `guess` if there is one."""
        last = len(self.stages) - 1
        # Each attempt is a shift of the start, and the stage at which it joins.
        attempts = [(0.0, 0.0, 0)]
        if self.retry and self.levels:
            around = [(SHIFT * x, SHIFT * y, 0) for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1))]
            attempts += [(0, 0, last - 1), *around, (0, 0, last)]
        shifts = np.array([[[1, 0, x], [0, 1, y], [0, 0, 1]] for x, y, _ in attempts])
        starts, joins = compose(start, shifts), [stage for *_, stage in attempts]
        if guess is not None:
            starts = jnp.concatenate([guess[None], starts if self.retry else starts[:0]])
            joins = [max(last - min(len(self.levels), JOIN), 0), *joins]
        return self._best(starts, jnp.array(joins, jnp.int32))

    def _best(self, starts: Array, joins: Array) -> Outcome:
        if len(starts) == 1:
            only = partial(self._attempt, starts[0], joins[0], False)
            return iterate(lambda _: Turn(None, jnp.array(True), only()), None)[0]

        enough = _SURE if self.problem.loss is None else _SURE_IF_ROBUST

        def merit(outcome: Outcome) -> Scalar:
            found = outcome.solution.status == Status.CONVERGED.value
            return jnp.nan_to_num(outcome.match.score * jnp.sqrt(outcome.match.overlap)) + 2 * found

        def turn(state: tuple[Array, Outcome]) -> Turn:
            count, best = state
            new = self._attempt(starts[count], joins[count], count > 0)
            steps = best.solution.steps + new.solution.steps
            # A later attempt must be a success to displace the one that was asked for.
            better = new.solution.success & (merit(new) > merit(best) + 0.01)
            confirmed = best.solution.success & (_gap(new, best) < 1)
            best = select((count == 0) | better, new, best)
            best = best._replace(solution=dataclasses.replace(best.solution, steps=steps))
            sure = confirmed | (best.solution.success & (best.match.score >= enough))
            return Turn((count + 1, best), sure | (count + 1 >= len(starts)), best)

        return iterate(turn, (jnp.int32(0), self._unstarted(starts[0])))[0]

    def _attempt(self, start: Matrix, first: Int[Array, ""], spare: Array | bool) -> Outcome:
        problem, frame, dtype = self.problem, self.problem.frame, start.dtype
        view = problem.finest[1]
        coarse: tuple[Level, View] | None = None
        if self.coarse is not None:
            coarse = self.coarse, coarse_views(view.pixels, start, frame, self.levels, frame.radius)
        stages = jnp.array(self.stages, jnp.int32)

        def descend(index: Array, earlier: Solution) -> Solution:
            level, moving, steps = stages[index]
            # Steps on the finest level cost most, so a spare attempt must earn them.
            hopeless = spare & (level == 0) & (earlier.status != Status.CONVERGED.value)
            steps = jnp.where(hopeless, 0, steps)
            posed = dataclasses.replace(problem, moving=moving)
            if coarse is not None:
                place = jnp.maximum(level - self.levels[0], 0)
                own = jax.tree.map(
                    lambda part: lax.dynamic_index_in_dim(part, place, 0, False), coarse
                )
                posed = dataclasses.replace(posed, coarse=own, on_coarse=level > 0)
            tol = jnp.where(level > 0, _COARSE_TOL * (1 << level).astype(dtype), self.tol)
            tol = jnp.maximum(tol / frame.radius, 2 * jnp.finfo(dtype).eps)
            solution = run(GaussNewton(), posed, earlier.x, Limits(tol, steps, self._rows))
            return dataclasses.replace(solution, steps=earlier.steps + solution.steps)

        solution = lax.fori_loop(first, len(stages), descend, self._unstarted(start).solution)
        match = measure(problem, solution.x)
        status = judge(solution.status, match, self.min_score)
        success = status == Status.CONVERGED.value
        return Outcome(dataclasses.replace(solution, status=status, success=success), match)

    @property
    def _rows(self) -> int:
        return self.history * (self.max_steps + 1)

    def _unstarted(self, start: Matrix) -> Outcome:
        zero, no = jnp.zeros((), start.dtype), jnp.array(False)
        appearance = jnp.zeros_like(self.problem.finest[0].gains)
        x = Estimate(start, appearance[: None if self.problem.algorithm.carries_appearance else 0])
        log = jax.tree.map(
            lambda a: jnp.zeros((self._rows, *a.shape), a.dtype), History(x, zero, zero)
        )
        solution = Solution(
            x, zero, zero, jnp.int32(0), jnp.int32(0), no, log if self.history else None
        )
        return Outcome(solution, Match(appearance, zero, zero, no, no))


def _gap(first: Outcome, second: Outcome) -> Scalar:
    """About how many pixels apart two answers put the template's edge."""
    return jnp.abs(first.solution.x.matrix - second.solution.x.matrix)[:2].max()
