"""A trained landmark model."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdescent.landmarks import inputs
from jaxdescent.landmarks.detector import detect_faces
from jaxdescent.landmarks.runner import Runner
from jaxdescent.landmarks.stages import Judge, Stage
from jaxdescent.runtime.saving import saveable

_RUNNERS: dict[tuple[int, bool], Runner] = {}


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
    # How much of the last frame's departure from the mean shape the tracking stages start with.
    _carry: float = eqx.field(static=True)
    # A checksum of the data, key and settings, which a resumed run must match.
    _recipe: str = eqx.field(static=True)

    # Equinox builds a new module each time a method is looked up, which would add half to the
    # time of a prediction.
    __getattribute__ = object.__getattribute__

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
        return Prediction(*self._runner(tracking=False).from_boxes(image, boxes))

    def refine(self, image: Any, points: Float[ArrayLike, "*objects points 2"]) -> Prediction:
        """`predict`, starting from rough `points`, at any roll, such as the last frame's."""
        shapes = inputs.as_shapes(points, self.num_points)
        runner = self._runner(tracking=self.finished and self.tracking is not None)
        return Prediction(*runner.from_shapes(image, shapes))

    def _detect(self, image: Any, detector: Callable[[Any], Any] | None) -> Prediction:
        boxes = inputs.detect(detect_faces if detector is None else detector, image)
        found = self.predict(image, boxes.astype(np.float32))
        if detector is not None or self.box_kind != "detector":
            # These are not the boxes it was trained on, but each answer is a better start.
            for _ in range(2):
                found = self.refine(image, found.points)._replace(box=found.box)
        order = np.argsort(-np.asarray(found.confidence), kind="stable")
        return Prediction(*(jax.device_put(np.asarray(part)[order]) for part in found))

    def _runner(self, tracking: bool) -> Runner:
        """Kept for as long as the model lives: to flatten a model takes as long as to run it."""
        key = id(self), tracking
        if (runner := _RUNNERS.get(key)) is None:
            stages, carry = (self._tracking_stages, self._carry) if tracking else (self._stages, 0)
            runner = Runner(stages, carry, self._judge, self.mean_shape, self._placement)
            if not runner.traced:
                _RUNNERS[key] = runner
                weakref.finalize(self, _RUNNERS.pop, key, None)
        return runner
