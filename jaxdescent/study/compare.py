"""Racing methods on the same problems."""

import dataclasses
import functools
import time
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxdescent.core.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.core.methods.method import Method, check_method
from jaxdescent.core.methods.newton import GaussNewton, Newton
from jaxdescent.core.problems.formulation import Function
from jaxdescent.core.solver.api import least_squares
from jaxdescent.core.solver.solution import Solution
from jaxdescent.io.progress import with_progress_bar
from jaxdescent.runtime.batch import Progress
from jaxdescent.runtime.checks import check_number
from jaxdescent.runtime.inputs import as_parameters
from jaxdescent.runtime.members import AUTO, count_members, split_members
from jaxdescent.runtime.sharding import collect, flat_mesh, map_members, round_up, spread
from jaxdescent.runtime.trees import Layout
from jaxdescent.sdm.cascade import flat_difference
from jaxdescent.study.comparison import Comparison

_CURVE_STEPS, _CURVE_STARTS = 30, 500
_TIMING_SECONDS, _MOST_TIMINGS = 0.2, 5


@with_progress_bar
def compare(
    residual: Function,
    starts: PyTree,
    args: PyTree = None,
    *,
    methods: Mapping[str, Method] | None = None,
    solutions: PyTree = None,
    tolerance: float | None = None,
    difference: Function | None = None,
    in_axes: PyTree = AUTO,
    mesh: Mesh | None = None,
    progress: Progress = None,
    **options: Any,
) -> Comparison:
    """Run each method from every start, in one batch. Print the result for a table, or `plot` it.

    Args:
        residual: `residual(x, args)`, as for `least_squares`.
        starts: A pytree whose leaves have a first axis over the trials.
        args: An array whose first axis has the number of trials is split among them, and
            anything else is shared.
        methods: Names and methods; by default Newton, Gauss-Newton and Levenberg-Marquardt.
        solutions: One for each start, or one for all. If they are given, success means ending
            within `tolerance` of them, whatever the method says of itself.
        tolerance: A distance. By default 1% of the typical starting distance, or of the typical
            size of a solution if that is less.
        difference: `difference(y, x)` is the step from x to y, whose length is their distance.
            The default is y − x.
        in_axes: Says which parts of `args` are split (0) or shared (None), as in `jax.vmap`.
        mesh: Devices that share the trials.
        progress: True for a progress bar, or a function `(done, total)` of methods.
        options: Passed on to `least_squares`: `bounds`, `loss`, `retract`, `max_steps`, ...
    """
    if methods is None:
        methods = {"Newton": Newton(), "GN": GaussNewton(), "LM": LevenbergMarquardt()}
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError('methods must map names to methods, as {"LM": jd.LevenbergMarquardt()}')
    for name, method in methods.items():
        check_method(method, f"methods[{name!r}]")
    if tolerance is not None:
        check_number("tolerance", tolerance)
    starts = as_parameters("starts", starts)
    count = count_members("starts", starts)
    own, shared = split_members(args, count, in_axes)
    members = jax.tree.map(np.asarray, (starts, own, _one_each(solutions, starts, count)))
    trials = _Trials(residual, members, shared, difference, flat_mesh(mesh), options)

    runs = []
    for method in methods.values():
        runs.append(trials.timed(method))
        if callable(progress):
            progress(len(runs), len(methods))
    results, seconds, compile_seconds = zip(*runs, strict=True)

    success = np.stack([result.success for result in results])
    cost, error = np.stack([result.cost for result in results]), None
    if solutions is None:
        best = np.where(np.isnan(cost), np.inf, cost).argmin(axis=0), np.arange(count)
        found = jax.tree.map(lambda *xs: np.stack(xs)[best], *(result.x for result in results))
        distance = trials.distances(found, starts)
    else:
        error = np.stack([trials.distances(members[2], result.x) for result in results])
        distance = trials.distances(members[2], starts)
        if tolerance is None:
            size = np.linalg.norm(Layout.of(starts, 1).flatten(members[2]), axis=1)
            scales = [np.sqrt(np.nanmean(lengths**2)) for lengths in (distance, size)]
            tolerance = 0.01 * float(min((scale for scale in scales if scale > 0), default=0))
        success = error <= tolerance
    return Comparison(
        methods=tuple(map(str, methods)),
        success=success,
        error=error,
        cost=cost,
        steps=np.stack([result.steps for result in results]),
        seconds=np.array(seconds),
        compile_seconds=np.array(compile_seconds),
        distance=distance,
        tolerance=None if solutions is None else tolerance,
        results=dict(zip(map(str, methods), results, strict=True)),
        _curves=functools.cache(lambda: np.stack([*map(trials.curves, methods.values())])),
    )


def _one_each(solutions: PyTree, starts: PyTree, count: int) -> PyTree:
    if solutions is None:
        return None
    solutions = as_parameters("solutions", solutions)
    if Layout.of(solutions) not in (Layout.of(starts), Layout.of(starts, 1)):
        raise ValueError(
            f"solutions must be shaped like starts, {Layout.of(starts).shapes}, or like one of "
            f"them; it has {Layout.of(solutions).shapes}"
        )
    return jax.tree.map(lambda a, like: np.broadcast_to(a, np.shape(like)), solutions, starts)


@dataclasses.dataclass
class _Trials:
    residual: Function
    members: tuple[PyTree, PyTree, PyTree]  # starts, own args, solutions
    shared: PyTree
    difference: Function | None
    mesh: Mesh | None
    options: dict[str, Any]

    def timed(self, method: Method) -> tuple[Solution, float, float]:
        """The solutions, the best time for the batch, and the time to compile it."""
        rows = np.arange(count_members("starts", self.members[0]))
        begin = time.perf_counter()
        run = self._program(self._solve, method, rows)
        compile_seconds, times = time.perf_counter() - begin, []
        # Processes that share a mesh must all make the same number of calls.
        together = self.mesh is not None and self.mesh.is_multi_process
        while True:
            begin = time.perf_counter()
            result = jax.block_until_ready(run())
            times.append(time.perf_counter() - begin)
            if together or len(times) == _MOST_TIMINGS or sum(times) > _TIMING_SECONDS:
                return self._on_host(result, rows), min(times), compile_seconds

    def curves(self, method: Method) -> np.ndarray:
        """The error, or else the cost, after each of the first steps, for some of the starts."""
        steps = min(self.options.get("max_steps") or _CURVE_STEPS, _CURVE_STEPS)

        def curve(member: tuple, method: Method, shared: PyTree) -> jax.Array:
            history = self._solve(member, method, shared, max_steps=steps, history=True).history
            assert history is not None
            if member[2] is None:
                return history.cost
            return jax.vmap(self._distance, (None, 0))(member[2], history.x)

        count = count_members("starts", self.members[0])
        rows = np.linspace(0, count - 1, min(count, _CURVE_STARTS)).round().astype(int)
        return self._on_host(self._program(curve, method, rows)(), rows)

    def distances(self, solutions: PyTree, x: PyTree) -> np.ndarray:
        return np.asarray(jax.vmap(self._distance)(solutions, x))

    def _distance(self, solution: PyTree, x: PyTree) -> jax.Array:
        return jax.numpy.linalg.norm(flat_difference(self.difference, solution, x))

    def _solve(self, member: tuple, method: Method, shared: PyTree, **changes: Any) -> Solution:
        args = eqx.combine(member[1], shared)
        return least_squares(
            self.residual, member[0], args, method=method, **self.options | changes
        )

    def _program(
        self, function: Callable, method: Method, rows: np.ndarray
    ) -> Callable[[], PyTree]:
        padded = np.resize(rows, round_up(len(rows), self.mesh))
        members = spread(jax.tree.map(lambda leaf: leaf[padded], self.members), self.mesh)
        arrays, static = eqx.partition((method, self.shared), eqx.is_array)

        def one(member: tuple, arrays: PyTree) -> PyTree:
            return function(member, *eqx.combine(arrays, static))

        inputs = (members, arrays) if self.mesh is not None else jax.device_put((members, arrays))
        program = jax.jit(lambda members, arrays: map_members(one, members, arrays, self.mesh))
        return functools.partial(program.lower(*inputs).compile(), *inputs)

    def _on_host(self, result: PyTree, rows: np.ndarray) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[: len(rows)], collect(result, self.mesh))
