"""A trained landmark model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdescent.landmarks import inputs
from jaxdescent.landmarks.detector import detect_faces, whole_photo
from jaxdescent.landmarks.runner import Runner
from jaxdescent.landmarks.stages import Judge, Region, Stage
from jaxdescent.runtime.inputs import array_module
from jaxdescent.runtime.saving import saveable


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


@saveable("landmarks.Checkpoint")
class Checkpoint(eqx.Module):
    """Where the training of the last region stands."""

    tried: int = eqx.field(static=True)  # stages, with those that were dropped
    shapes: Float[Any, "views starts points 2"]  # the training samples


class _Keeps:
    """To flatten a model takes half as long as to run it, so what needs that is made once.

    A slot, unlike an attribute, is no part of the pytree, and so of no copy or file.
    """

    __slots__ = ("_kept",)

    def _store(self) -> dict[str | bool, Any]:
        if not hasattr(self, "_kept"):
            object.__setattr__(self, "_kept", {})
        return self._kept  # type: ignore[attr-defined]

    def __getstate__(self) -> dict:
        return vars(self)


@saveable("landmarks.Model")
class Model(eqx.Module, _Keeps):
    """A cascade that finds an object's landmarks. `jd.landmarks.train` makes one.

    Attributes:
        mean_shape: The Procrustes mean of the commonest view, in units of the object's size.
        box_kind: The kind of box that the model was trained to start from.
        mirror: The point that each becomes in a mirror image, or None if none were trained on.
        tracking: `"sdm"` or `"global"` if it holds a frame-to-frame cascade, or else None.
        finished: False for the checkpoint of a run that has stages to go.
        point_names: Those in the files that the `train` command read, or None.
    """

    mean_shape: Float[Array, "points 2"]
    box_kind: str = eqx.field(static=True)
    mirror: tuple[int, ...] | None = eqx.field(static=True)
    tracking: str | None = eqx.field(static=True)
    finished: bool = eqx.field(static=True)
    # How much of the last frame's departure from the mean shape the tracking stages start with.
    _carry: float = eqx.field(static=True)
    # A checksum of the data, key and settings, which a resumed run must match.
    _recipe: str = eqx.field(static=True)
    point_names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    _regions: tuple[Region, ...] = ()
    _tracking_regions: tuple[Region, ...] = ()
    _checkpoint: Checkpoint | None = None
    # Files without regions hold the parts of their single one here.
    _placement: Float[Array, " 3"] | None = None
    _stages: tuple[Stage, ...] = ()
    _tracking_stages: tuple[Stage, ...] = ()
    _judge: Judge | None = None

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Equinox flattens a module whenever it binds one of its methods.
            if name not in ("predict", "refine", "_runner"):
                return super().__getattribute__(name)
            if name not in (kept := _Keeps._store(self)):
                kept[name] = super().__getattribute__(name)
            return kept[name]

    @property
    def num_points(self) -> int:
        return len(self.mean_shape)

    @property
    def stages(self) -> int:
        """How many stages the first region has."""
        return len(self._regions[0].stages if self._regions else self._stages)

    @property
    def views(self) -> int:
        """How many mean shapes it starts from, such as a face's front and its two profiles."""
        return sum(1 if region.twin is None else 2 for region in self._regions) or 1

    @property
    def starts(self) -> int:
        """How many starts `predict` tries in a box: views, at each heading, place and size."""
        sides = ((1 if one.twin is None else 2) * len(one.placements) for one in self._regions)
        return sum(sides) or 1

    def __repr__(self) -> str:
        return (
            f"Model(points={self.num_points}, stages={self.stages}, views={self.views}, "
            f"starts={self.starts}, box_kind={self.box_kind!r}, "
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
            detector: A function from a picture to boxes. By default, `detect_faces`; or the
                whole picture, if the model was trained on that.
        """
        if box is None:
            return self._detect(image, detector)
        if detector is not None:
            raise ValueError("give a box or a detector, not both")
        boxes = inputs.as_boxes(box)
        return Prediction(*self._runner(tracking=False).from_boxes(image, boxes)[:3])

    def refine(self, image: Any, points: Float[ArrayLike, "*objects points 2"]) -> Prediction:
        """`predict`, starting from rough `points`, at any roll, such as the last frame's.

        Points that are NaN or masked are missing; two are enough.
        """
        shapes = inputs.as_shapes(points, self.num_points)
        runner = self._runner(tracking=self.finished and self.tracking is not None)
        return Prediction(*runner.from_shapes(image, shapes)[:3])

    def _detect(self, image: Any, detector: Callable[[Any], Any] | None) -> Prediction:
        own = {"detector": detect_faces, "photo": whole_photo}.get(self.box_kind)
        boxes = inputs.detect((own or detect_faces) if detector is None else detector, image)
        found = self.predict(image, boxes.astype(np.float32))
        if detector is not None or own is None:
            # These are not the boxes it was trained on, but each answer is a better start.
            for _ in range(2):
                found = self.refine(image, found.points)._replace(box=found.box)
        order = np.argsort(-np.asarray(found.confidence), kind="stable")
        return Prediction(*(jax.device_put(np.asarray(part)[order]) for part in found))

    def _runner(self, tracking: bool) -> Runner:
        kept = _Keeps._store(self)
        if (runner := kept.get(tracking)) is None:
            regions = self._regions_for(tracking)
            runner = Runner(regions, self._carry if tracking else 0.0)
            # A NumPy array or a user's function may be another by the next call.
            fixed = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self))
            own = any(region.has_own_features for region in regions)
            if fixed and not (own or runner.traced):
                kept[tracking] = runner
        return runner

    def _regions_for(self, tracking: bool) -> tuple[Region, ...]:
        if self._placement is None:
            return self._tracking_regions if tracking else self._regions
        xp = array_module(self._placement)
        placements = xp.insert(xp.asarray(self._placement), 1, 0)[None]
        stages = self._tracking_stages if tracking else self._stages
        return (Region(self.mean_shape, stages, self._judge, placements),)
