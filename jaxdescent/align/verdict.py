"""How well an alignment matches, and whether it can be believed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxdescent.align.problem import (
    AlignmentProblem,
    Estimate,
    for_channels,
    is_seen,
    solve_gram,
)
from jaxdescent.align.scene import Picture, Plane, materialised
from jaxdescent.align.significance import SMALLEST_SIDE, edge_evidence, tensor_terms
from jaxdescent.core.linear.dense import Vector, nonzero
from jaxdescent.core.problems.problem import Scalar
from jaxdescent.core.solver.loop import with_status
from jaxdescent.core.solver.solution import Solution
from jaxdescent.core.solver.status import Status
from jaxdescent.image.sampling import inside
from jaxdescent.runtime.trees import in_one_pass

_LEAST_OVERLAP = 0.25
# A score this high competes with other attempts, even if it could not be reported as a success.
_PLAUSIBLE = 0.45
_SHARP = 0.55  # from this score on, a significant match needs no edges near the corners
_PROMISING = 0.75  # as a share of the least plausible score
# Edges are differences across this many pixels, which noise and blur disturb less than one.
_SPAN = 4
# A direction counts as having no edges if, of the product of the two pictures' energies, it has
# under this share of what the strongest direction has.
_LEAST_EDGES = 1e-5
_COS, _SIN = (f(np.arange(16) * np.pi / 16) for f in (np.cos, np.sin))
_DIRECTIONS = np.stack([_COS**2, 2 * _COS * _SIN, _SIN**2])


class Match(NamedTuple):
    appearance: Vector  # λ
    score: Scalar
    overlap: Scalar


class Outcome(NamedTuple):
    """The end of one descent. Its solution is a success if the match is at least plausible."""

    solution: Solution
    match: Match
    accepted: Bool[Array, ""]  # the match is good enough to report as a success
    promising: Bool[Array, ""]  # it could become so with more steps


def measure(problem: AlignmentProblem, x: Estimate) -> Match:
    return _compare(problem, x)[0]


def assess(
    problem: AlignmentProblem, solution: Solution, min_score: Scalar, test_significance: bool
) -> Outcome:
    """`solution`, with any failure that its match shows."""
    match, flat, pictures = _compare(problem, solution.x)
    plausible_score = jnp.minimum(min_score, _PLAUSIBLE)
    plausible, accepted = match.score >= plausible_score, match.score >= min_score
    promising = match.score >= _PROMISING * plausible_score
    if test_significance and min(problem.frame) >= SMALLEST_SIDE:
        sharp = match.score >= _SHARP
        evidence = edge_evidence(*pictures, problem.parameters, ~accepted, sharp)
        consistent, likely, significant = evidence
        # An occluder can hide all the edges that show some motion.
        consistent |= problem.loss is not None
        # An inconsistent match still competes, since it may be the best that there is.
        plausible, accepted = plausible | significant, (accepted & consistent) | significant
        promising |= likely

    view = problem.finest[1]
    centre = view.locate(solution.x.matrix, *jnp.zeros((2, 1, 1), match.score.dtype))
    all_nan = (match.overlap == 0) & inside(view.pixels.shape[1:], *centre)[0, 0]
    # A later cause overrides an earlier one.
    for failed, cause in [
        (solution.success & ~plausible, Status.OFF_TARGET),
        (flat, Status.DEGENERATE),
        (match.overlap < _LEAST_OVERLAP, Status.INFEASIBLE),
        (all_nan, Status.NON_FINITE),
    ]:
        solution = with_status(solution, failed, cause)
    return Outcome(solution, match, accepted, promising)


def _compare(
    problem: AlignmentProblem, x: Estimate
) -> tuple[Match, Bool[Array, ""], tuple[Picture, Picture, Plane]]:
    """The match; whether some direction has no edges; and the image, the model and the weights."""
    level, view = problem.finest
    values = materialised(view.sample(x.matrix, level.x, level.y))[:, :-1]
    appearance = x.appearance
    if len(level.gains) and not appearance.size:
        basis = level.jacobian[problem.parameters :]
        error, weights = problem.weigh(values - level.template, level)
        weighted = basis * for_channels(weights, error)[None]
        appearance = solve_gram(weighted @ basis.T, weighted @ error.ravel())
    model, seen = problem.expected(appearance, level), is_seen(values)
    # The loss's weights are left out: they would hide just the pixels that show a wrong match.
    weights = jnp.where(seen, level.weights, 0)
    pictures = jnp.where(seen[None], values, 0), model, weights
    score, flat = _edge_agreement(*pictures)
    return Match(appearance, score, weights.sum() / nonzero(jnp.sum(level.weights))), flat, pictures


def _edge_agreement(image: Picture, model: Picture, weights: Plane) -> tuple[Scalar, Array]:
    """The correlation of the two pictures' edges in the direction where it is least.

    Brightness itself correlates well at many wrong answers, and edges do not. Strong edges are
    capped, so that neither one of them nor an occluder outweighs the rest.
    """
    span = max(1, min(_SPAN, min(weights.shape) // 6))
    stride = 1 if weights.size < 4096 else 2

    def corners(array: Array) -> list[Array]:
        height, width = (side - span for side in weights.shape)
        return [
            lax.slice(array, (0, y, x), (len(array), y + height, x + width), (1, stride, stride))
            for y, x in ((0, 0), (0, span), (span, 0))
        ]

    def edges(picture: Picture) -> Array:
        here, right, below = corners(picture)
        return jnp.stack([right - here, below - here]).reshape(2, -1)

    here, right, below = corners(jnp.broadcast_to(weights, image.shape))
    each = jnp.minimum(here, jnp.minimum(right, below)).ravel()
    found, expected = edges(image), edges(model)
    found_squares, expected_squares = (e[0] ** 2 + e[1] ** 2 for e in (found, expected))
    cap = (each @ expected_squares) / nonzero(each.sum()) + 1e-24
    # Only where the model has edges does it matter what the image has.
    importance = each * expected_squares / (expected_squares + cap)
    found *= lax.rsqrt(found_squares + cap)[None]
    expected *= lax.rsqrt(expected_squares + cap)[None]

    # Along each direction: the product of the two pictures' edges, and the square of each.
    pairs = (found, expected), (found, found), (expected, expected)
    terms = (importance * term for pair in pairs for term in tensor_terms(*pair))
    tensors = jnp.stack(in_one_pass(*terms)).reshape(3, 3)
    shared, first, second = tensors @ _DIRECTIONS.astype(image.dtype)
    score = jnp.min(shared * lax.rsqrt(nonzero(first * second)))
    energies = first * second
    return score, energies.min() <= _LEAST_EDGES * energies.max()
