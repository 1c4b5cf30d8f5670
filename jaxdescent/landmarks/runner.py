"""Running regions on pictures: object by object when values are known, or as one traced batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.landmarks import inputs
from jaxdescent.landmarks.cascade import Cascade, Fit, fit
from jaxdescent.landmarks.crops import cut_window, whole_window
from jaxdescent.landmarks.geometry import (
    Frame,
    box_side,
    carried_over,
    frame_of,
    mirrored,
    procrustes_distance,
    to_complex,
    to_points,
    to_vector,
)
from jaxdescent.landmarks.programs import layout_of, program
from jaxdescent.landmarks.stages import Region
from jaxdescent.runtime.inputs import array_module, is_traced

_TRACED_CHUNK = 8

_fit_traced = jax.jit(fit, static_argnums=0)


class _Start(NamedTuple):
    """An upright crop, in Python's numbers or traced ones, and the two shapes in it."""

    size: Any
    centre: Any
    shapes: Float[Any, "2 outputs"]
    box: Any


class _View:
    """A region, or its mirror twin, flattened and ready to call."""

    def __init__(self, region: Region, flat: tuple[list, Any], flipped: bool) -> None:
        xp = array_module(region)
        self.leaves, self.structure = flat
        self.order = np.array(region.twin) if flipped else None
        self.diagonal, mean = region.diagonal, to_complex(xp.asarray(region.mean))
        self.mean = self._seen(mean)
        size, roll, x, y = xp.asarray(region.placements).T
        shapes = to_vector(xp.exp(1j * roll)[:, None] * mean[None]).astype(np.float32)
        # The size and centre of each start in the frame of a box, and its shapes.
        self.starts = size, (-x if flipped else x) + 1j * y, xp.stack([shapes, shapes], axis=1)
        if xp is np:
            self.each_start = list(
                zip(size.tolist(), self.starts[1].tolist(), self.starts[2], strict=True)
            )
        self.built_in = not region.has_own_features
        self.programs: dict[tuple, Callable] = {}

    def _seen(self, shape: Any) -> Any:
        return shape if self.order is None else mirrored(shape, self.order)

    def in_box(self, start: tuple, box: Any) -> _Start:
        (size, centre, shapes), (x0, y0, x1, y1) = start, box
        side = box_side(x1 - x0, y1 - y0, self.diagonal)
        return _Start(
            side * size, (x0 + x1) / 2 + 1j * ((y0 + y1) / 2) + side * centre, shapes, box
        )

    def at_shape(self, points: Any, carry: float, box: Any) -> _Start:
        turn, centre = frame_of(self.mean, to_complex(points))
        previous = Frame(abs(turn), centre).localise(to_complex(points))
        both = array_module(previous).stack([carried_over(self.mean, previous, carry), previous])
        return _Start(abs(turn[0]), centre[0], to_vector(self._seen(both)).astype(np.float32), box)

    def _numbers(self, start: _Start) -> list[Any]:
        size, centre, _, box = start
        return [size, centre.real, centre.imag, float(self.order is not None), *box]

    def run(self, picture: Any, start: _Start, dtype: np.dtype) -> Fit:
        # This runs with cold caches, where each NumPy call takes many microseconds: so it uses
        # Python's own numbers, and hands over as few arrays as it can.
        passes, pixels, view = cut_window(picture, start.centre, start.size)
        arrays = pixels, np.array(view + self._numbers(start), dtype), start.shapes
        kind = pixels.shape, pixels.dtype, dtype
        # Cropping is in the same program: to hand over between two takes as long as either.
        if kind not in self.programs:
            layout = layout_of([*arrays, *self.leaves])
            self.programs[kind] = program(fit, (self.structure, passes), layout, self.built_in)
        return self.programs[kind](*arrays, *self.leaves)

    def trace(self, picture: Any, start: _Start, dtype: np.dtype) -> Fit:
        passes, pixels, view = whole_window(picture, start.centre, start.size)
        numbers = jnp.array([*view, *self._numbers(start)], dtype)
        return _fit_traced((self.structure, passes), pixels, numbers, start.shapes, *self.leaves)


class Runner:
    """A model's regions for boxes, or those for tracking.

    From a box every region is run from each of its placements, and the most confident is kept.
    From a shape, the region is that of the nearest mean.
    """

    def __init__(self, regions: Sequence[Region], carry: float) -> None:
        self.views: list[_View] = []
        for region in regions:
            leaves, structure = jax.tree.flatten(Cascade(region))
            leaves = jax.device_put(leaves)
            sides = (False,) if region.twin is None else (False, True)
            self.views += [_View(region, (leaves, structure), flipped) for flipped in sides]
        self.traced = is_traced([regions, *(view.leaves for view in self.views)])
        self.carry, self.num_points = carry, len(regions[0].mean)
        self.searches = sum(len(view.starts[0]) for view in self.views) > 1

    def from_boxes(self, image: Any, boxes: Float[Any, "*objects 4"]) -> Fit:
        return self._run(self._from_box, self._from_traced_box, image, boxes, boxes.shape[:-1])

    def from_shapes(self, image: Any, shapes: Float[Any, "*objects points 2"]) -> Fit:
        return self._run(
            self._from_shape, self._from_traced_shape, image, shapes, shapes.shape[:-2]
        )

    def _run(self, known: Callable, traced: Callable, image: Any, starts: Any, batch: tuple) -> Fit:
        pictures = inputs.as_pictures(image, batch)
        if batch == (0,):
            shapes = ((0, self.num_points, 2), (0,), (0, 4), (0,))
            return Fit(*(jnp.zeros(shape, starts.dtype) for shape in shapes))
        if self.traced or is_traced(starts) or is_traced(image):
            # JAX reads a NumPy array in place, perhaps after the caller has changed it.
            pictures = [np.array(one) if isinstance(one, np.ndarray) else one for one in pictures]
            starts = jnp.asarray(starts)
            return _map_traced(traced, pictures, starts) if batch else traced(pictures[0], starts)
        if not batch:
            return known(pictures[0], starts)
        # Calls return at once, so the next window is cut while this one is being worked on.
        results = [known(pictures[i % len(pictures)], one) for i, one in enumerate(starts)]
        return jax.device_put(Fit(*(np.stack(part) for part in zip(*results, strict=True))))

    def _from_box(self, picture: Any, box: np.ndarray) -> Fit:
        corners = box.tolist()
        fits = [
            view.run(picture, view.in_box(start, corners), box.dtype)
            for view in self.views
            for start in view.each_start
        ]
        if not self.searches:
            return fits[0]
        best = max(fits, key=lambda one: float(one.log_odds))
        # The best start may have been a poor one; its answer is a good one.
        return self._from_shape(picture, np.asarray(best.points), corners)

    def _from_traced_box(self, picture: Any, box: Array) -> Fit:
        def from_each(view: _View) -> Fit:
            def one(start: tuple) -> Fit:
                return view.trace(picture, view.in_box(start, box), box.dtype)

            return jax.lax.map(one, view.starts)

        fits = jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(from_each, self.views))
        best = jax.tree.map(lambda part: part[fits.log_odds.argmax()], fits)
        return self._from_traced_shape(picture, best.points, box) if self.searches else best

    def _from_shape(self, picture: Any, points: np.ndarray, box: Any = None) -> Fit:
        box = box or np.fmin.reduce(points).tolist() + np.fmax.reduce(points).tolist()
        with np.errstate(invalid="ignore", divide="ignore"):
            choices = self._completed(points)
            index = self._distances(choices).argmin() if len(self.views) > 1 else 0
            view = self.views[index]
            return view.run(picture, view.at_shape(choices[index], self.carry, box), points.dtype)

    def _from_traced_shape(self, picture: Any, points: Array, box: Any = None) -> Fit:
        if box is None:
            box = jnp.concatenate([jnp.nanmin(points, axis=0), jnp.nanmax(points, axis=0)])
        choices = self._completed(points)

        def run(view: _View, own: Array) -> Fit:
            return view.trace(picture, view.at_shape(own, self.carry, box), points.dtype)

        pairs = zip(self.views, choices, strict=True)
        branches = [partial(run, view, own) for view, own in pairs]
        return jax.lax.switch(self._distances(choices).argmin(), branches)

    def _completed(self, points: Any) -> list[Any]:
        """The start as each view takes it, with any missing point where its mean would put it."""
        xp = array_module(points, self.views[0].mean)
        known = ~xp.isnan(points).any(axis=1)
        if xp is np and known.all():
            return [points] * len(self.views)
        shape, weights = to_complex(xp.where(known[:, None], points, 0)), known / known.sum()

        def completed(mean: Any) -> Any:
            offsets = mean - weights @ mean
            turn = weights @ (shape * offsets.conj()) / (weights @ (offsets * offsets.conj()))
            return to_points(xp.where(known, shape, turn * offsets + weights @ shape))

        return [completed(view.mean) for view in self.views]

    def _distances(self, choices: list[Any]) -> Any:
        pairs = zip(self.views, choices, strict=True)
        distances = [procrustes_distance(view.mean, to_complex(own)) for view, own in pairs]
        return array_module(distances).stack(distances)


def _map_traced(function: Callable[[Any, Array], Fit], pictures: list[Any], starts: Array) -> Fit:
    if len(pictures) == 1:
        return jax.lax.map(partial(function, pictures[0]), starts, batch_size=_TRACED_CHUNK)
    if len({(picture.shape, picture.dtype) for picture in pictures}) > 1:
        return jax.tree.map(lambda *parts: jnp.stack(parts), *map(function, pictures, starts))
    pairs = jnp.stack(pictures), starts
    return jax.lax.map(lambda pair: function(*pair), pairs, batch_size=_TRACED_CHUNK)
