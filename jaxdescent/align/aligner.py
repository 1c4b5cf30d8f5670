"""A prepared template, and the result of aligning an image to it."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdescent.align.algorithms import ALGORITHMS, parts_of
from jaxdescent.align.guess import Guess
from jaxdescent.align.levels import Level, build_levels, coarse_levels
from jaxdescent.align.problem import AlignmentProblem, Estimate
from jaxdescent.align.scene import View, as_grey, as_scene
from jaxdescent.align.search import Search
from jaxdescent.align.verdict import Match, measure
from jaxdescent.align.warps import PARAMETERS, Frame, Matrix, as_matrix, compose, is_invertible
from jaxdescent.core.problems.losses import Loss
from jaxdescent.core.solver.implicit import with_implicit_derivatives
from jaxdescent.core.solver.loop import with_status
from jaxdescent.core.solver.solution import Result, Solution
from jaxdescent.core.solver.status import Status
from jaxdescent.image.convert import Pixels, as_picture
from jaxdescent.runtime import checks
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import float_width
from jaxdescent.runtime.loops import in_chunks
from jaxdescent.runtime.saving import saveable
from jaxdescent.runtime.trees import all_finite, silenced


class Path(eqx.Module):
    """Row k holds the estimate after k steps on the finest level. The last one is repeated."""

    matrix: Float[Array, "rows 3 3"]
    appearance: Float[Array, "rows m"]


class Alignment(Result):
    """What an `Aligner` returns. Under `vmap` every field gains an axis.

    Attributes:
        matrix: Takes the template's (x, y, 1) to the image's. Finite even after a failure.
        appearance: (gain, bias), for which the warped image is about gain × template + bias; or
            the coefficients of your appearance images; or empty, if the algorithm models none.
        score: The correlation of the warped image's edges with the template's, in the direction
            where it is least: near 1 for a clean match, and near 0 for an unrelated picture.
            Noise lowers it, so a success may have a low score.
        overlap: The share of the template that lies within the image.
        steps: How many steps were taken, over all levels and attempts.
        status: A value of `Status`; `message` puts it in words.
        success: Whether the status is `Status.CONVERGED`.
        history: If asked for, `matrix` and `appearance` at each step of the finest level.
    """

    matrix: Float[Array, "3 3"]
    appearance: Float[Array, " m"]
    score: Float[Array, ""]
    overlap: Float[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    success: Bool[Array, ""]
    history: Path | None = None


@saveable("align.Aligner")
class Aligner(eqx.Module):
    """A template that is ready to be found in images. `prepare` and `learn` make one."""

    warp: str = eqx.field(static=True)
    algorithm: str = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    retry: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    tol: Float[Array, ""]
    min_score: Float[Array, ""]
    loss: Loss | None
    _finest: Level
    _coarse: Level | None
    _mixing: Float[Array, "known m"]  # from λ to the coefficients that the user knows
    _determined: Bool[Array, ""]
    _has_images: bool = eqx.field(static=True)
    _guess: Guess | None = None
    _test_significance: bool = eqx.field(static=True, default=False)
    _unit: Float[Array, ""] | None = None  # that pixels are measured in, if theirs is extreme

    def __check_init__(self) -> None:
        checks.check_choice("warp", self.warp, PARAMETERS)
        checks.check_choice("algorithm", self.algorithm, ALGORITHMS)

    def __call__(self, image: Any, initial: Any = None, *, history: bool = False) -> Alignment:
        """Find the template in `image`.

        The call compiles itself for each shape of image, and works under `jit`, `vmap` and `grad`.

        Args:
            image: Grey or colour, integer or float. NaN or a mask marks pixels to ignore.
            initial: A 3 × 3 or 2 × 3 warp to start from; by default the identity. The answer is
                this, composed with a warp of the aligner's family.
            history: Whether to record the steps on the finest level.
        """
        # A JAX array is checked as it is traced, since reshaping it here would copy it.
        image = image if isinstance(image, jax.Array) else as_picture(image)
        initial = np.eye(3) if initial is None else as_matrix(initial, "initial")
        return _align(self, image, initial, bool(history))

    def __repr__(self) -> str:
        channels, height, width = self._finest.template.shape[-3:]
        return (
            f"Aligner({height} × {width} {'grey' if channels == 1 else 'colour'}, "
            f"warp={self.warp!r}, algorithm={self.algorithm!r}, levels={self.levels}, "
            f"learned={self._guess is not None})"
        )


@compiled
def _align(aligner: Aligner, image: Pixels, initial: Pixels, history: bool) -> Alignment:
    dtype = float_width(image, aligner._finest.template)
    aligner = jax.tree.map(lambda leaf: _as_width(leaf, dtype), aligner)
    if len(aligner._finest.template) > as_picture(image).shape[2]:
        aligner = _in_grey(aligner)
    finest, parts = aligner._finest, parts_of(aligner.algorithm, aligner._has_images)
    scene, frame = as_scene(image, len(finest.template), dtype), Frame(*finest.weights.shape)
    if aligner._unit is not None:
        scene = scene / aligner._unit
    problem = AlignmentProblem(
        (finest, View.of_image(scene)), aligner.loss, parts, PARAMETERS[aligner.warp]
    )

    initial = lax.stop_gradient(jnp.asarray(initial, dtype))
    start, usable = in_chunks(lambda: _start(initial, frame))
    search = Search(
        problem,
        aligner._coarse,
        aligner._guess,
        aligner.tol,
        aligner.min_score,
        test_significance=aligner._test_significance,
        levels=coarse_levels(aligner.levels),
        max_steps=aligner.max_steps,
        retry=aligner.retry,
        fit_gain_first=parts.carries_appearance and not aligner._has_images,
        history=history,
    )
    solution, match = search.run(start)
    hessian = lax.stop_gradient(finest.hessian)

    def checked(solution: Solution) -> Solution:
        solution = with_status(solution, ~aligner._determined, Status.DEGENERATE)
        solution = with_status(solution, ~usable, Status.INFEASIBLE)
        solution = with_status(solution, ~all_finite((initial, hessian)), Status.NON_FINITE)
        # Where the data decide nothing, the steps were noise.
        undecided = ~usable | (solution.status == Status.DEGENERATE.value)
        found = solution.x._replace(matrix=jnp.where(undecided, start, solution.x.matrix))
        return dataclasses.replace(solution, x=found)

    solution = in_chunks(partial(checked, solution))
    x = with_implicit_derivatives(problem, solution).x
    match = _with_derivatives(problem, x, match, solution.success)

    def report(x: Estimate, match: Match) -> tuple[Array, Array]:
        matrix = compose(x.matrix, frame.from_pixels())
        appearance = aligner._mixing @ match.appearance
        if len(appearance) and not aligner._has_images:
            appearance += np.array([1, 0], dtype)
        return matrix / jnp.where(matrix[2, 2] != 0, matrix[2, 2], 1), appearance

    path = None
    if solution.history is not None:
        path = Path(*lax.map(lambda x: report(x, measure(problem, x)), solution.history.x))
    verdict = solution.steps, solution.status, solution.success
    matrix, appearance = in_chunks(partial(report, x, match))
    return Alignment(matrix, appearance, match.score, match.overlap, *verdict, path)


def _start(initial: Matrix, frame: Frame) -> tuple[Matrix, Bool[Array, ""]]:
    """The start in unit coordinates, or the identity in place of one that is not usable."""
    start = compose(initial, frame.to_pixels())
    usable = is_invertible(initial) & (start[2, 2] != 0)
    start = jnp.where(usable, start, frame.to_pixels().astype(initial.dtype))
    return start / start[2, 2], usable


def _as_width(leaf: Any, dtype: Any) -> Any:
    floating = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return jnp.asarray(leaf, dtype) if floating else leaf


def _in_grey(aligner: Aligner) -> Aligner:
    """A colour aligner, for an image that has no colour."""
    level, n = aligner._finest, PARAMETERS[aligner.warp]
    basis = level.jacobian[n:].reshape(-1, *level.template.shape)
    images = jnp.stack([as_grey(planes) for planes in (level.template, *basis)])
    parts = parts_of(aligner.algorithm, aligner._has_images)
    blur = len(basis) > len(aligner._mixing)
    finest, coarse = build_levels(images, level.weights, parts, n, aligner.levels, blur)
    return dataclasses.replace(aligner, _finest=finest, _coarse=coarse)


@eqx.filter_custom_jvp
def _with_derivatives(problem: AlignmentProblem, x: Estimate, match: Match, usable: Array) -> Match:
    """`match`, which the search has measured already, as a function of the problem and `x`."""
    return match


@_with_derivatives.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple:
    problem, x, _, usable = primals
    along = silenced(usable, tangents[:2])
    changes = eqx.filter_jvp(measure, (problem, x), along)[1]
    return _with_derivatives(*primals), silenced(usable, changes)
