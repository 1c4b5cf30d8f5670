"""A trained landmark model, and prediction."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdescent.core.checks import float_width
from jaxdescent.core.saving import saveable
from jaxdescent.landmarks import geometry, inputs
from jaxdescent.landmarks.crops import Crop, crop
from jaxdescent.landmarks.detector import detect_faces
from jaxdescent.landmarks.geometry import Frame, frame_of, to_complex, to_points
from jaxdescent.landmarks.stages import Judge, Stage, descend

_CHUNK = 16


class Prediction(NamedTuple):
    """Landmarks in the photo's own coordinates.

    Attributes:
        points: (x, y), 0-based, with pixel centres on integers.
        confidence: From 0 to 1; under 0.5 the points are probably not on the object.
        box: The (x0, y0, x1, y1) that was started from; after `refine`, the start's bounds.
    """

    points: Float[Array, "*objects points 2"]
    confidence: Float[Array, "*objects"]
    box: Float[Array, "*objects 4"]


@saveable("landmarks.Model")
class Model(eqx.Module):
    """A cascade that finds an object's landmarks. `jd.landmarks.train` makes one.

    Attributes:
        mean_shape: The Procrustes mean, centred, in units of the object's size.
        box_kind: The kind of box that the model was trained to start from.
        mirror: The point that each becomes in a mirror image, or None if none were trained on.
        tracking: `"sdm"` or `"global"` if it holds a frame-to-frame cascade, or else None.
        finished: False for the checkpoint of a run that has stages to go.
    """

    mean_shape: Float[Array, "points 2"]
    # The mean shape's size, x and y in the frame of a box.
    _placement: Float[Array, " 3"]
    _stages: tuple[Stage, ...]
    _tracking_stages: tuple[Stage, ...]
    _judge: Judge | None
    box_kind: str = eqx.field(static=True)
    mirror: tuple[int, ...] | None = eqx.field(static=True)
    tracking: str | None = eqx.field(static=True)
    finished: bool = eqx.field(static=True)
    # A checksum of the data, key and settings, which a resumed run must match.
    _recipe: str = eqx.field(static=True)

    @property
    def num_points(self) -> int:
        return len(self.mean_shape)

    @property
    def stages(self) -> int:
        return len(self._stages)

    def __repr__(self) -> str:
        return (
            f"Model(points={self.num_points}, stages={self.stages}, box_kind={self.box_kind!r}, "
            f"tracking={self.tracking!r}, finished={self.finished})"
        )

    def predict(
        self,
        image: Any,
        box: Float[ArrayLike, "*objects 4"] | Any = None,
        *,
        detector: Callable[[Any], Any] | None = None,
    ) -> Prediction:
        """Find the landmarks of one object, or of several.

        Args:
            image: A grey or colour picture; or, with several boxes, a sequence of one for each.
            box: (x0, y0, x1, y1), or an array of them. Without one, every object that the detector
                finds is returned, the most confident first; there may be none.
            detector: A function from a picture to boxes. By default, `detect_faces`.
        """
        if box is None:
            return self._detect(image, detector)
        if detector is not None:
            raise ValueError("give a box or a detector, not both")
        boxes = inputs.as_boxes(box)
        with np.errstate(invalid="ignore"):
            frame = geometry.frame_of_box(boxes)
        size, x, y = _on_host(self._placement)
        frame = Frame(frame.turn * size, frame.place(x + 1j * y))
        return self._fit(self._stages, image, frame, None, boxes)

    def refine(self, image: Any, points: Float[ArrayLike, "*objects points 2"]) -> Prediction:
        """`predict`, starting from rough `points`, at any roll, such as the last frame's."""
        shapes = inputs.as_shapes(points, self.num_points)
        previous = to_complex(shapes)
        frame = frame_of(to_complex(_on_host(self.mean_shape)), previous)
        join = np.concatenate if isinstance(shapes, np.ndarray) else jnp.concatenate
        boxes = join([shapes.min(axis=-2), shapes.max(axis=-2)], axis=-1)
        ready = self.finished and self.tracking is not None
        stages = self._tracking_stages if ready else self._stages
        return self._fit(stages, image, frame, previous, boxes)

    def _detect(self, image: Any, detector: Callable[[Any], Any] | None) -> Prediction:
        boxes = inputs.detect(detect_faces if detector is None else detector, image)
        found = self.predict(image, boxes.astype(np.float32))
        if detector is not None or self.box_kind != "detector":
            # These are not the boxes it was trained on, but its first answer is a good start.
            found = self.refine(image, found.points)._replace(box=found.box)
        order = np.argsort(-np.asarray(found.confidence), kind="stable")
        return Prediction(*(jax.device_put(np.asarray(part)[order]) for part in found))

    def _fit(
        self, stages: tuple[Stage, ...], image: Any, frame: Frame, previous: Any, boxes: Any
    ) -> Prediction:
        """Run `stages` from the mean shape, as each of `frame` places it."""
        parts = (stages, self._judge, self.mean_shape)
        pictures = inputs.as_pictures(image, boxes.shape[:-1])
        turn, centre = frame.turn[..., 0], frame.centre[..., 0]
        if boxes.ndim == 1:
            return _fit_one(parts, crop(pictures[0], centre, abs(turn)), frame, previous, boxes)
        if not len(boxes):
            shapes = ((0, self.num_points, 2), (0,), (0, 4))
            return Prediction(*(jnp.zeros(shape, float_width(boxes)) for shape in shapes))
        if inputs.is_traced(image, turn):
            shared = len(pictures) == 1
            if not shared and len({picture.shape for picture in pictures}) > 1:
                crops = jnp.stack(list(map(crop, pictures, centre, abs(turn))))
            else:
                stacked = pictures[0] if shared else jnp.stack(list(pictures))
                crops = jax.vmap(crop, (None if shared else 0, 0, 0))(stacked, centre, abs(turn))
            return _fit_many(parts, crops, frame, previous, boxes)

        def fit_chunk(first: int) -> Prediction:
            # The last chunk is padded, so that any number of objects shares one program.
            rows = np.minimum(first + np.arange(_CHUNK), len(boxes) - 1)
            crops = [crop(pictures[i % len(pictures)], centre[i], abs(turn[i])) for i in rows]
            return _fit_many(
                parts, crops, *jax.tree.map(lambda a: a[rows], (frame, previous, boxes))
            )

        def fit_single(i: int) -> Prediction:
            picture = crop(pictures[i % len(pictures)], centre[i], abs(turn[i]))
            return _fit_one(parts, picture, *jax.tree.map(lambda a: a[i], (frame, previous, boxes)))

        whole = len(boxes) // _CHUNK * _CHUNK
        chunks = [fit_chunk(first) for first in range(0, whole, _CHUNK)]
        singles = [fit_single(i) for i in range(whole, len(boxes))]
        chunks += [jax.tree.map(lambda part: _on_host(part)[None], one) for one in singles]
        return jax.tree.map(_join, *chunks)


def _on_host(array: Any) -> Any:
    """NumPy does a few sums on small arrays much sooner than JAX can dispatch them."""
    return array if inputs.is_traced(array) else np.asarray(array)


def _join(*parts: Any) -> Array:
    return (
        jnp.concatenate(parts) if inputs.is_traced(*parts) else jnp.asarray(np.concatenate(parts))
    )


@jax.jit
def _fit_one(
    parts: tuple[tuple[Stage, ...], Judge | None, Array],
    picture: Crop,
    frame: Frame,
    previous: Array | None,
    box: Array,
) -> Prediction:
    stages, judge, mean = parts
    mean = to_complex(mean)
    upright = Frame(abs(frame.turn), frame.centre)
    start = (frame.turn / upright.turn).astype(jnp.complex64) * mean
    previous = start if previous is None else upright.localise(previous).astype(jnp.complex64)
    with jax.default_matmul_precision("highest"):
        shape = descend(stages, picture, mean, start, previous)
        confidence = jnp.array(jnp.nan) if judge is None else judge(picture, mean, shape)
    points = to_points(upright.place(shape))
    return Prediction(points.astype(box.dtype), confidence.astype(box.dtype), box)


@jax.jit
def _fit_many(parts: Any, crops: Any, frame: Frame, previous: Any, boxes: Array) -> Prediction:
    return jax.vmap(_fit_one, (None, 0, 0, 0, 0))(parts, jnp.asarray(crops), frame, previous, boxes)
