"""The labels of training photos, checked before any photo is read."""

from collections.abc import Callable, Iterable, Sized
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxdescent.landmarks import inputs
from jaxdescent.landmarks.geometry import bounds, to_complex


class Labelled(NamedTuple):
    """Checked labels, and photos that are yet to be read."""

    images: Iterable[Any]
    shapes: Complex[np.ndarray, "photos points"]
    boxes: Float[np.ndarray, "photos 4"] | Callable[[Any], Any]
    prefix: str  # for error messages


def check_labels(images: Any, shapes: Any, boxes: Any, prefix: str = "") -> Labelled:
    """Find every mistake that can be found without reading a photo."""
    if hasattr(shapes, "shape"):
        shapes = np.atleast_1d(inputs.as_numbers(f"{prefix}shapes", shapes))
    each = enumerate(shapes if isinstance(shapes, Iterable) else ())
    shapes = [inputs.as_numbers(f"{prefix}shapes[{index}]", one) for index, one in each]
    if not shapes:
        raise ValueError(f"{prefix}shapes must hold an array of (x, y) points for each photo")
    counts = [len(shape) if shape.ndim else 0 for shape in shapes]
    usual = int(np.bincount(counts).argmax())
    for index, shape in enumerate(shapes):
        name = f"{prefix}shapes[{index}]"
        if shape.ndim != 2 or shape.shape[1] != 2:
            raise ValueError(f"{name} must have shape (points, 2), not {shape.shape}")
        if len(shape) != usual:
            raise ValueError(
                f"{name} has {len(shape)} points, but others have {usual}; "
                "give NaN for a point that is not labelled"
            )
        if np.isinf(shape).any():
            raise ValueError(f"{name} is infinite; give NaN for a point that is not labelled")
        if len(np.unique(shape[~np.isnan(shape).any(axis=1)], axis=0)) < 2:
            raise ValueError(f"{name} needs two distinct labelled points, to fix its size and roll")
    if isinstance(images, str | bytes) or not isinstance(images, Iterable):
        raise TypeError(f"{prefix}images must be an iterable of pictures, not {images!r:.60}")
    if isinstance(images, Sized) and len(images) != len(shapes):
        raise ValueError(f"{prefix}images has {len(images)} photos, for {len(shapes)} shapes")
    points = np.stack(shapes).astype(float)
    points[np.isnan(points).any(axis=2)] = np.nan
    if boxes is None:
        boxes = bounds(points)
        if (flat := (boxes[:, 2:] <= boxes[:, :2]).any(axis=1)).any():
            raise ValueError(
                f"the bounds of {prefix}shapes[{flat.argmax()}] have no area; give boxes"
            )
    elif not callable(boxes):
        boxes = np.asarray(inputs.as_boxes(boxes, f"{prefix}boxes"), float)
        if boxes.shape != (len(shapes), 4):
            raise ValueError(f"{prefix}boxes must have shape ({len(shapes)}, 4), not {boxes.shape}")
        around = bounds(points)
        astray = ((boxes[:, :2] > around[:, 2:]) | (boxes[:, 2:] < around[:, :2])).any(axis=1)
        if (astray := astray | np.isinf(boxes).any(axis=1)).any():
            raise ValueError(
                f"{prefix}boxes[{astray.argmax()}] is not around its shape; boxes are "
                "(x0, y0, x1, y1) and points are (x, y), in pixels"
            )
    return Labelled(images, to_complex(points), boxes, prefix)
