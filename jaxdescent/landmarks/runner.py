"""Running a cascade on pictures: object by object when values are known, or as one traced batch."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.landmarks import inputs
from jaxdescent.landmarks.crops import CROP_PIXELS, Crop, crop, cut_window, resample
from jaxdescent.landmarks.geometry import Frame, carried_over, frame_of, to_complex, to_points
from jaxdescent.landmarks.programs import layout_of, program
from jaxdescent.landmarks.stages import Judge, Stage
from jaxdescent.runtime.inputs import is_traced

Result = tuple[Array, Array, Array]  # points, confidence and box

_TRACED_CHUNK = 8


class Runner:
    """One of a model's cascades, flattened and ready to call."""

    def __init__(
        self,
        stages: Sequence[Stage],
        carry: float,
        judge: Judge | None,
        mean: Array,
        placement: Array,
    ) -> None:
        with jax.ensure_compile_time_eval():  # This outlives any trace that is under way.
            share = jnp.float32(carry)
        self.leaves, self.structure = jax.tree.flatten((stages, judge, share, mean, placement))
        self.traced = is_traced(self.leaves)
        self.num_points = len(mean)
        if not self.traced:
            self.mean, self.placement = to_complex(np.asarray(mean)), placement.tolist()
        self.programs: dict[tuple, Any] = {}

    def from_boxes(self, image: Any, boxes: Float[Any, "*objects 4"]) -> Result:
        return self._run(image, boxes, boxes.shape[:-1])

    def from_shapes(self, image: Any, shapes: Float[Any, "*objects points 2"]) -> Result:
        return self._run(image, shapes, shapes.shape[:-2])

    def _run(self, image: Any, starts: Any, batch: tuple[int, ...]) -> Result:
        pictures = inputs.as_pictures(image, batch)
        if batch == (0,):
            shapes = ((0, self.num_points, 2), (0,), (0, 4))
            points, confidence, boxes = (jnp.zeros(shape, starts.dtype) for shape in shapes)
            return points, confidence, boxes
        if self.traced or is_traced(starts) or is_traced(image):
            if not batch:
                return _fit_traced(self.structure, self.leaves, pictures[0], starts)
            return self._run_traced(list(pictures), starts)
        if not batch:
            return self._run_one(pictures[0], starts)
        # Calls return at once, so the next window is cut while this one is being worked on.
        results = [self._run_one(pictures[i % len(pictures)], one) for i, one in enumerate(starts)]
        return jax.device_put(tuple(np.stack(part) for part in zip(*results, strict=True)))

    def _run_one(self, picture: Any, start: np.ndarray) -> Result:
        # This runs with cold caches, where each NumPy call takes many microseconds: so it uses
        # Python's own numbers, and hands over as few arrays as it can.
        numbers = start.ravel().tolist()
        if start.ndim == 1:
            turn, centre = _placed(self.placement, *numbers)
        else:
            turn, centre = (part[0] for part in frame_of(self.mean, to_complex(start)))
        passes, pixels, view = cut_window(picture, centre, abs(turn))
        arrays = pixels, np.array(view + numbers, start.dtype)
        kind = pixels.shape, pixels.dtype, start.shape, start.dtype
        # Cropping is in the same program: to hand over between two takes as long as either.
        if kind not in self.programs:
            static = self.structure, passes, start.shape
            self.programs[kind] = program(_fit_window, static, layout_of([*arrays, *self.leaves]))
        return self.programs[kind](*arrays, *self.leaves)

    def _run_traced(self, pictures: list[Any], starts: Array) -> Result:
        fit = partial(_fit_traced, self.structure, self.leaves)
        if len(pictures) == 1:
            return jax.lax.map(partial(fit, pictures[0]), starts, batch_size=_TRACED_CHUNK)
        if len({(picture.shape, picture.dtype) for picture in pictures}) > 1:
            return jax.tree.map(lambda *parts: jnp.stack(parts), *map(fit, pictures, starts))
        pairs = jnp.stack(pictures), starts
        return jax.lax.map(lambda pair: fit(*pair), pairs, batch_size=_TRACED_CHUNK)


def _first_frame(mean: Any, placement: Any, start: Any) -> Frame:
    """Where the mean shape starts, given a box or a shape."""
    if start.ndim == 2:
        return frame_of(to_complex(mean), to_complex(start))
    turn, centre = _placed(placement, *start)
    return Frame(turn[None], centre[None])


def _placed(placement: Any, x0: Any, y0: Any, x1: Any, y1: Any) -> tuple[Any, Any]:
    """The mean shape's size and centre in a box, for Python's numbers and traced ones alike."""
    size, x, y = placement
    side = (x1 - x0) ** 0.5 * (y1 - y0) ** 0.5
    return side * size, (x0 + x1) / 2 + side * x + 1j * ((y0 + y1) / 2 + side * y)


@partial(jax.jit, static_argnums=0)
def _fit_traced(structure: Any, leaves: list[Array], picture: Array, start: Array) -> Result:
    *_, mean, placement = leaves
    frame = _first_frame(mean, placement, start)
    return _fit(structure, crop(picture, frame.centre[0], abs(frame.turn[0])), start, *leaves)


def _fit_window(static: tuple, pixels: Array, numbers: Array, *leaves: Array) -> Result:
    structure, passes, start_shape = static
    view, start = numbers[:5].astype(jnp.float32), numbers[5:].reshape(start_shape)
    return _fit(structure, resample((CROP_PIXELS, passes), pixels, view), start, *leaves)


def _fit(structure: Any, pixels: Crop, start: Array, *leaves: Array) -> Result:
    stages, judge, carry, mean, placement = jax.tree.unflatten(structure, leaves)
    with jax.default_matmul_precision("highest"):
        frame, mean = _first_frame(mean, placement, start), to_complex(mean)
        upright = Frame(abs(frame.turn), frame.centre)
        shape = previous = (frame.turn / upright.turn).astype(jnp.complex64) * mean
        box = start
        if start.ndim == 2:
            previous = upright.localise(to_complex(start)).astype(jnp.complex64)
            shape = carried_over(mean, previous, carry)
            box = jnp.concatenate([start.min(axis=0), start.max(axis=0)])
        for stage in stages:
            shape = stage(pixels, mean, shape, previous)
        confidence = jnp.array(jnp.nan) if judge is None else judge(pixels, mean, shape)
    return to_points(upright.place(shape)).astype(box.dtype), confidence.astype(box.dtype), box
