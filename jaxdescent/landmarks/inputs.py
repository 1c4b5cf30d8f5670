"""Checks of the pictures, boxes and shapes that prediction is given."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxdescent.image.convert import as_picture
from jaxdescent.runtime.checks import check_function
from jaxdescent.runtime.inputs import as_array, is_traced


def as_numbers(name: str, values: Any) -> Any:
    """Coordinates at their own width. A masked one is missing, and so NaN."""
    # A position needs no more than a fraction of a pixel, which 32 bits hold.
    array = as_array(name, values, missing=True, narrowed=False)
    if array.dtype.kind not in "uif":
        raise TypeError(f"{name} must hold numbers, not {values!r:.60}")
    return array if is_traced(array) else np.asarray(array)


def _as_floats(name: str, values: Any) -> Any:
    array = as_numbers(name, values)
    narrow = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    return array.astype(np.float32 if narrow else jax.dtypes.canonicalize_dtype(np.float64))


def as_boxes(box: Any, name: str = "box") -> Float[Any, "*objects 4"]:
    boxes = _as_floats(name, box)
    if boxes.shape == (0,):
        return boxes.reshape(0, 4)
    if boxes.ndim not in (1, 2) or boxes.shape[-1] != 4:
        raise ValueError(
            f"{name} must be (x0, y0, x1, y1) or an array of such rows, not of shape {boxes.shape}"
        )
    rows = [] if is_traced(boxes) else boxes.reshape(-1, 4).tolist()
    for index, (x0, y0, x1, y1) in enumerate(rows):
        if x1 <= x0 or y1 <= y0:
            raise ValueError(
                f"{name} must be corners (x0, y0, x1, y1) with x0 < x1 and y0 < y1, not a width "
                f"and height; number {index} is {rows[index]}"
            )
    return boxes


def as_shapes(points: Any, count: int) -> Float[Any, "*objects points 2"]:
    shapes = _as_floats("points", points)
    if shapes.ndim not in (2, 3) or shapes.shape[-2:] != (count, 2):
        raise ValueError(
            f"points must have shape ({count}, 2) or (objects, {count}, 2), not {shapes.shape}"
        )
    return shapes


class _Pictures(Sequence):
    """Checks each picture when it is wanted, so that a lazy sequence stays lazy."""

    def __init__(self, images: Any) -> None:
        self.images = images

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: Any) -> Any:
        if index >= len(self):
            raise IndexError(index)
        return as_picture(self.images[index], f"image {index}")


def as_pictures(image: Any, batch: tuple[int, ...]) -> Sequence[Any]:
    """One picture that all of a batch share, or one for each member."""
    if hasattr(image, "shape"):
        several = image.ndim == 4 or (image.ndim == 3 and image.shape[-1] > 4)
    else:
        several = hasattr(image, "__len__") and not isinstance(image, str | bytes)
    if not (several and batch):
        if several and not hasattr(image, "shape"):
            raise ValueError("image is a sequence, so give an array of one box or shape for each")
        return [as_picture(image)]
    if len(image) != batch[0]:
        raise ValueError(
            f"image holds {len(image)} pictures for {batch[0]} objects; give one picture (with its "
            "channels last), or one for each"
        )
    return _Pictures(image)


def detect(detector: Callable[[Any], Any], image: Any) -> Float[np.ndarray, "objects 4"]:
    """The boxes that `detector` finds, checked."""
    check_function("detector", detector, "(image) -> boxes", optional=False)
    if is_traced(image):
        raise ValueError("a detector cannot run under jit, vmap or grad; pass a box")
    as_picture(image)
    found = detector(image)
    return as_boxes([] if found is None else found, "the detector's result").reshape(-1, 4)
