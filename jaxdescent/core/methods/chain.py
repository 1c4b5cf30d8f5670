"""One method after another."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxdescent.core.methods.method import Method, check_method
from jaxdescent.core.problems.problem import Point, Problem
from jaxdescent.core.solver.loop import Limits
from jaxdescent.core.solver.solution import Solution
from jaxdescent.runtime.saving import saveable
from jaxdescent.runtime.trees import select


@saveable("Chain")
class Chain(Method):
    """Run methods in turn, each from where the one before it ended, whatever its status.

    The status is the last method's. Steps add up, `max_steps` limits their sum, and the history
    runs through all of them. The usual chain is a cascade, which has a wide basin, and then
    `LevenbergMarquardt`, which is exact.

    >>> method = jd.Chain(jd.Optax(optax.adam(0.1), max_steps=5), jd.Newton())
    >>> jd.least_squares(lambda x, _: x**2 - 4, 1.0, method=method).x.round(4).item()
    2.0
    """

    methods: tuple[Method, ...]

    def __init__(self, *methods: Method) -> None:
        if not methods:
            raise ValueError("Chain needs at least one method")
        for method in methods:
            check_method(method, "each argument of Chain")
        self.methods = methods

    @property
    def _default_steps(self) -> int:
        return sum(method._default_steps for method in self.methods)

    def _captured(self, point: PyTree) -> Method:
        return Chain(*(method._captured(point) for method in self.methods))

    def _solve(self, problem: Problem, x0: Point, limits: Limits) -> Solution:
        solution = None
        for place, method in enumerate(self.methods, 1):
            x, spent = (x0, 0) if solution is None else (solution.x, solution.steps)
            left = limits.steps - spent
            if place < len(self.methods):
                left = jnp.minimum(left, method._default_steps)
            later = method._solve(problem, x, limits._replace(steps=left))
            solution = later if solution is None else joined(solution, later)
        assert solution is not None
        return solution


def joined(earlier: Solution, later: Solution) -> Solution:
    """`later`, as if its solve had begun where `earlier` did."""
    history = later.history
    if history is not None:
        rows = jnp.arange(len(history.cost), dtype=jnp.int32) - earlier.steps
        shifted = jax.tree.map(lambda column: column[jnp.maximum(rows, 0)], history)
        history = select(rows < 0, earlier.history, shifted)
    return dataclasses.replace(later, steps=earlier.steps + later.steps, history=history)
