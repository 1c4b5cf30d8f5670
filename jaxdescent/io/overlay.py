"""Drawing landmarks into an image, at its own size and fast enough for video."""

import numpy as np
from jaxtyping import ArrayLike, Float, Shaped, UInt8

from jaxdescent.io.numerals import as_floats
from jaxdescent.io.pixels import to_bytes
from jaxdescent.runtime.extras import require


def draw_points(
    image: Shaped[ArrayLike, "height width *channels"],
    points: Float[ArrayLike, "*objects points 2"],
    boxes: Float[ArrayLike, "*objects 4"] | None = None,
    *,
    color: tuple[int, int, int] = (0, 255, 0),
) -> UInt8[np.ndarray, "height width 3"]:
    """An RGB copy of `image` with a dot on each point.

    Args:
        image: a grey or colour image.
        points: the (x, y) of one shape or of several. NaN points are left out.
        boxes: rectangles (x0, y0, x1, y1) to outline.
        color: red, green and blue, from 0 to 255.
    """
    pillow = require("PIL.Image", "vision", "Drawing overlays")
    drawing = require("PIL.ImageDraw", "vision", "Drawing overlays")
    shapes = as_floats("points", points)
    rectangles = as_floats("boxes", np.empty((0, 4)) if boxes is None else boxes)
    if shapes.ndim not in (2, 3) or shapes.shape[-1] != 2:
        raise ValueError(f"points must be (points, 2) or (objects, points, 2), not {shapes.shape}")
    if rectangles.shape[-1:] != (4,):
        raise ValueError(f"boxes must be (4,) or (objects, 4), not {rectangles.shape}")

    canvas = pillow.fromarray(to_bytes(image)).convert("RGB")
    pen, side = drawing.Draw(canvas), max(canvas.size)
    for box in rectangles.reshape(-1, 4):
        if np.isfinite(box).all():
            corners = np.sort(np.clip(box, -side, 2 * side).reshape(2, 2), axis=0).round()
            pen.rectangle(corners.ravel().tolist(), outline=color, width=max(1, side // 600))
    for shape in shapes[None] if shapes.ndim == 2 else shapes:
        visible = shape[(np.abs(shape) < 2 * side).all(axis=1)].round()
        if len(visible):
            radius = max(1, round(np.ptp(visible, axis=0).max() / 110))
            for x, y in visible.tolist():
                pen.ellipse((x - radius, y - radius, x + radius, y + radius), fill=color)
    return np.array(canvas)
