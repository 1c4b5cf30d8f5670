"""Following one object through a video."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdescent.image.convert import as_picture
from jaxdescent.landmarks import inputs
from jaxdescent.landmarks.model import Model
from jaxdescent.runtime import checks

_FEWEST_PIXELS = 8
# Something that passes in front of the object drags the points away with it, often at a fair
# confidence. So a frame that is not clear is also fitted from an earlier one that was.
_CLEAR, _CONVINCING = 0.99, 0.9
# The drag begins before confidence falls, so that start is the earliest of a few clear frames.
_CLEAR_FRAMES, _REMEMBERED_FRAMES = 5, 30


class TrackedFrame(NamedTuple):
    """The object in one frame.

    Attributes:
        points: (x, y) in the frame's pixels; NaN when lost.
        confidence: From 0 to 1. When lost, that of the best attempt.
        lost: Whether the object was not found.
        detected: Whether it was found from a box, rather than followed from an earlier frame.
    """

    points: Float[np.ndarray, "points 2"]
    confidence: float
    lost: bool
    detected: bool


def track(
    model: Model,
    frames: Iterable[Any],
    *,
    box: Any = None,
    detector: Callable[[Any], Any] | None = None,
    threshold: float = 0.5,
) -> Iterator[TrackedFrame]:
    """Follow one object, starting each frame from the last (Xiong and De la Torre, 2013, 4.3).

    A doubtful frame is also fitted from where the object was last seen clearly. When confidence
    falls under `threshold`, or most points leave the frame, the object is lost. It is then sought
    in each frame where it was last seen, and by the detector. Frames are read one at a time as
    results are asked for, and none is kept.

    Args:
        model: Any finished model. One trained with `tracking=` follows faster motion.
        frames: Grey or colour pictures, such as `jd.io.read_video(path)`.
        box: The object's (x0, y0, x1, y1) in the first frame. By default the detector finds it.
        detector: A function from a picture to boxes. By default, `detect_faces`; for other
            objects pass your own, or `lambda image: []` to do without.
        threshold: The least confidence at which the object counts as found.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a landmark model, not {type(model).__name__}")
    if not model.finished:
        raise ValueError("model is a checkpoint; finish it with train(..., resume=model)")
    if isinstance(frames, str | bytes) or not isinstance(frames, Iterable):
        raise TypeError("frames must be an iterable of pictures, such as jd.io.read_video(path)")
    if box is not None and (box := inputs.as_boxes(box)).ndim != 1:
        raise ValueError(f"box must be one (x0, y0, x1, y1), not of shape {box.shape}")
    checks.check_function("detector", detector, "(image) -> boxes")
    checks.check_number("threshold", threshold, 0, 1, "[]")
    return _follow(model, frames, box, detector, threshold)


def _follow(
    model: Model, frames: Iterable[Any], box: Any, detector: Any, threshold: float
) -> Iterator[TrackedFrame]:
    last, clear = None, deque(maxlen=_CLEAR_FRAMES)
    for index, frame in enumerate(frames):
        size = as_picture(frame, f"frame {index}").shape[1::-1]
        while clear and index - clear[0][0] > _REMEMBERED_FRAMES:
            clear.popleft()
        earlier = clear[0][1] if clear else None
        best = 0.0
        for points, confidence, detected in _attempts(model, frame, last, earlier, box, detector):
            if not _in_view(points, size):
                continue
            best = max(best, confidence)
            if confidence >= threshold:
                last, box = points.copy(), None
                if confidence >= _CLEAR:
                    clear.append((index, last))
                yield TrackedFrame(points, confidence, False, detected)
                break
        else:
            yield TrackedFrame(
                np.full((model.num_points, 2), np.nan, np.float32), best, True, False
            )


def _attempts(
    model: Model,
    frame: Any,
    last: np.ndarray | None,
    earlier: np.ndarray | None,
    box: Any,
    detector: Any,
) -> Iterator[tuple[np.ndarray, float, bool]]:
    """Candidates for the object, the cheapest first; later ones are worked out only if needed."""

    def refined(start: np.ndarray) -> tuple[np.ndarray, float]:
        found = model.refine(frame, start)
        return np.array(found.points), float(found.confidence)

    if box is not None:
        found = model.predict(frame, box.astype(np.float32))
        yield np.array(found.points), float(found.confidence), True
    if last is not None:
        points, confidence = refined(last)
        if earlier is not None and confidence < _CLEAR:
            recovered, surer = refined(refined(earlier)[0])
            if surer > max(confidence, _CONVINCING):
                yield recovered, surer, False
        yield points, confidence, False
        # After a jump, one pass may have come only part of the way.
        yield *refined(points), False
    found = model.predict(frame, detector=detector)
    points, confidences = np.array(found.points), np.asarray(found.confidence)
    order = range(len(points))
    if last is not None:
        # Among several objects, the one that was being followed is most likely the nearest.
        order = np.argsort(np.linalg.norm(points - last, axis=2).mean(axis=1))
    for index in order:
        yield points[index], float(confidences[index]), True


def _in_view(points: Float[np.ndarray, "points 2"], size: tuple[int, ...]) -> bool:
    inside = ((points >= -0.5) & (points <= np.subtract(size, 0.5))).all(axis=1)
    return bool(inside.mean() >= 0.5 and np.ptp(points, axis=0).max() >= _FEWEST_PIXELS)
