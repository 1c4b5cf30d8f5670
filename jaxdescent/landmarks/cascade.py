"""One region's cascade, from one start: the program that every prediction runs."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.landmarks.crops import Crop, with_unit_contrast, zoomed_crop
from jaxdescent.landmarks.geometry import to_complex
from jaxdescent.landmarks.stages import Describer, Judge, Reference, Region, Rows, Stage, turned
from jaxdescent.runtime.inputs import array_module


class Fit(NamedTuple):
    points: Float[Any, "*objects points 2"]
    confidence: Float[Any, "*objects"]
    box: Float[Any, "*objects 4"]
    log_odds: Float[Any, "*objects"]  # ranks fits whose confidence is 1 to within rounding


class _Run(NamedTuple):
    """Like stages, which one loop runs, so that their descriptors are compiled only once."""

    describers: Describer  # stacked
    gains: Float[Array, " stages"]
    stages: list[Stage]  # Stacked weights would be copied out for each use.

    def __call__(self, crop: Crop, reference: Reference, shape: Rows, previous: Rows) -> Rows:
        steps = [functools.partial(Stage.step, stage) for stage in self.stages]

        def advance(shape: Rows, own: tuple[Array, Describer, Array]) -> tuple[Rows, None]:
            index, describer, gain = own
            departure, hint = reference.departure(shape), None
            described = describer(crop, reference, shape)
            if self.stages[0].partition is not None:
                # The last frame's shape stands in for the solution, apart from its rigid motion.
                hint = reference.departure(previous) - departure
            step = lax.switch(index, steps, described, gain * departure, hint).reshape(2, -1)
            return shape + turned(step, *reference.frame(shape)[:2]), None

        each: Any = np.arange(len(steps)), self.describers, self.gains
        shape, _ = lax.scan(advance, shape, each)
        return shape


class Cascade(eqx.Module):
    """A region, in the form that runs quickest."""

    reference: Reference
    runs: list[_Run]
    judge: Judge | None
    twin: tuple[int, ...] | None = eqx.field(static=True)
    unit_contrast: bool = eqx.field(static=True)

    def __init__(self, region: Region) -> None:
        xp = array_module(region)

        def stacked(parts: list[Any]) -> Any:
            return jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *parts)

        def widened(part: Any) -> Any:
            return xp.asarray(part, np.float32) if part.dtype == np.float16 else part

        def layout(stage: Stage) -> tuple:
            leaves, structure = jax.tree.flatten(stage)
            return structure, [np.shape(leaf) for leaf in leaves]

        self.runs = []
        for _, like in itertools.groupby(map(_as_it_is_now, region.stages), layout):
            like = list(like)
            describers, gains = stacked([(stage.describer, stage.shape_gain) for stage in like])
            maps = [dataclasses.replace(stage, describer=None, shape_gain=None) for stage in like]
            maps = jax.tree.map(widened, maps)
            self.runs.append(_Run(describers, gains, maps))
        self.reference = Reference.of(to_complex(xp.asarray(region.mean)))
        self.judge = None if region.judge is None else _as_it_is_now(region.judge)
        self.twin, self.unit_contrast = region.twin, region.unit_contrast


def _as_it_is_now(part: Any) -> Any:
    return dataclasses.replace(part, describer=part.describer.as_it_is_now())


def fit(static: tuple, pixels: Array, numbers: Array, shapes: Array, *leaves: Array) -> Fit:
    """Run a flattened `Cascade` on a window.

    Args:
        numbers: The window's view; the crop's size and centre in the picture; whether to work in
            its mirror image, as for a region's twin; and a box, which is only handed back.
        shapes: The start and the last frame's shape, in that crop.
    """
    structure, passes = static
    cascade: Cascade = jax.tree.unflatten(structure, leaves)
    view, size, centre, flipped = numbers[:5], numbers[5], numbers[6:8], numbers[8] > 0

    @functools.cache
    def crop(zoom: int) -> Crop:
        own = zoomed_crop(pixels, view.astype(jnp.float32), passes, zoom)
        own = own if cascade.twin is None else jnp.where(flipped, own[::-1], own)
        return with_unit_contrast(own) if cascade.unit_contrast else own

    (shape, previous), score = shapes.reshape(2, 2, -1), jnp.float32(jnp.nan)
    with jax.default_matmul_precision("highest"):
        for run in cascade.runs:
            shape = run(crop(run.describers.zoom), cascade.reference, shape, previous)
        if cascade.judge is not None:
            score = cascade.judge(crop(1), cascade.reference, shape)
            score = jnp.where(jnp.isnan(score + size + centre[0] + centre[1]), -jnp.inf, score)
    if cascade.twin is not None:
        reflected = shape[:, np.array(cascade.twin)] * np.array([[-1], [1]], np.float32)
        shape = jnp.where(flipped, reflected, shape)
    points = size * shape.T.astype(numbers.dtype) + centre[None]
    return Fit(points, jax.nn.sigmoid(score).astype(numbers.dtype), numbers[9:], score)
