"""Faces turned in 3-D with their texture, for training from profile to profile.

The idea is the face profiling of Zhu et al. (2016). A turn about the vertical keeps each row of
pixels to itself, so a depth map is all the geometry that rendering needs.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxdescent.image.convert import as_picture
from jaxdescent.image.sampling import bilinear
from jaxdescent.landmarks import inputs
from jaxdescent.landmarks.crops import OBJECT_PIXELS, crop
from jaxdescent.landmarks.geometry import bounds, mirrored, to_points
from jaxdescent.landmarks.head import CELLS, FEWEST_POINTS, REACH, FittedHead, Head
from jaxdescent.landmarks.labels import check_labels
from jaxdescent.runtime import checks

# A render's side, and the face's width in it.
_SIDE = 256
_WIDTH = (_SIDE - 1) / (2 * REACH)
_AXIS = np.linspace(-REACH, REACH, _SIDE)
# The sides of the head run this far back, and take their texture from this far beside the face.
_SIDE_DEPTH, _SIDE_TEXTURE = 0.55, 0.16
_HIDDEN = 0.025

Points = Float[np.ndarray, "*views points 2"]

_bilinear = jax.jit(bilinear)


def turn_face(
    image: Any, shape: Any, mesh: Any, yaws: Any, *, vertices: Sequence[int] | None = None
) -> tuple[Float[np.ndarray, "views 256 256"], Points]:
    """Render one face, upright and in grey, at each of several yaws.

    A photo shows too little of the cheek that it turns away. Yaws that would bring that one into
    view are rendered from the photo's mirror image, if the points are symmetric.

    Args:
        image: A photo of a roughly frontal face.
        shape: Its (x, y) points.
        mesh: The (x, y, z) vertices of the front of a face, with y up and the nose towards +z, in
            any unit: such as MediaPipe's canonical face model.
        yaws: In degrees from −90 to 90; positive with the nose to the right.
        vertices: The vertex at each point. Known for MediaPipe's mesh and the 68 points of 300-W.

    Returns:
        The renders, and the points in each, which are NaN where they are hidden.
    """
    picture, shapes = np.asarray(as_picture(image)), check_labels([image], [shape], None).shapes
    yaws = np.atleast_1d(inputs.as_numbers("yaws", yaws))
    if yaws.ndim != 1 or not len(yaws) or not (np.abs(yaws) <= 90).all():
        raise ValueError(f"yaws must list angles from -90 to 90 degrees, not {yaws!r:.60}")
    head = Head(mesh, vertices, shapes.shape[1])
    sources = [(picture, head.fit(shapes[0]))]
    if head.mirror is not None:
        reflected = mirrored(shapes[0], head.mirror) + picture.shape[1] - 1
        sources.append((picture[:, ::-1], head.fit(reflected)))
    renders, points = [], []
    for yaw in np.radians(yaws):
        picture, fitted = sources[-1 if yaw * sources[0][1].yaw < 0 else 0]
        renders += _renders(picture, fitted, [yaw - fitted.yaw])
        points.append(_points(fitted, yaw - fitted.yaw))
    return np.stack(renders), np.stack(points)


def with_turned_faces(
    images: Any,
    shapes: Any,
    boxes: Any,
    mesh: Any,
    *,
    key: PRNGKeyArray,
    copies: int = 2,
    vertices: Sequence[int] | None = None,
) -> tuple[Iterator[Any], Points, Any]:
    """The `(images, shapes, boxes)` for `train`, with turned copies after each photo.

    A copy's yaw is from 25° to 90°, to the side that the face looks to; `train` mirrors it for
    the other. Its box lies round its visible points as the photo's own does.
    The images are rendered as they are read, once.

    Args:
        images, shapes, boxes: As for `train`.
        mesh, vertices: As for `turn_face`.
        key: The random key of the yaws.
        copies: How many renders each photo gives.
    """
    checks.check_count("copies", copies, 1)
    random, labelled = (
        np.random.default_rng(checks.seed_of(key)),
        check_labels(images, shapes, boxes),
    )
    head = Head(mesh, vertices, labelled.shapes.shape[1])
    points, angles = [], []
    for index, shape in enumerate(labelled.shapes):
        if (~np.isnan(shape)).sum() < FEWEST_POINTS:
            raise ValueError(f"shapes[{index}] needs {FEWEST_POINTS} labelled points to be turned")
        fitted = head.fit(shape)
        yaws = np.radians(25 + 65 * (np.arange(copies) + random.random(copies)) / copies)
        angles.append(np.copysign(yaws, fitted.yaw) - fitted.yaw)
        points.append([to_points(shape), *(_points(fitted, angle) for angle in angles[-1])])
    points = np.array(points)

    def pictures() -> Iterator[Any]:
        for index, image in enumerate(images):
            yield image
            if index < len(angles):
                picture = np.asarray(as_picture(image, f"images[{index}]"))
                yield from _renders(picture, head.fit(labelled.shapes[index]), angles[index])

    if boxes is not None and not callable(boxes):
        around = bounds(points).reshape(len(points), -1, 2, 2)
        corner, extent = around[:, :, :1], np.diff(around, axis=2)
        shares = (np.asarray(labelled.boxes).reshape(-1, 1, 2, 2) - corner[:, :1]) / extent[:, :1]
        boxes = (corner + shares * extent).reshape(-1, 4)
    return pictures(), points.reshape(-1, *points.shape[2:]), boxes


def _sections(head: FittedHead, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The head's outline from above at each height, left to right: x, z, and x in the photo."""
    known = ~np.isnan(head.depths)
    rows, axis = np.flatnonzero(known.any(axis=1)), np.linspace(-REACH, REACH, CELLS)
    ends = np.c_[known.argmax(axis=1), CELLS - 1 - known[:, ::-1].argmax(axis=1)][rows]
    columns = ends[:, :1] + np.diff(ends) * np.linspace(0, 1, 72)[None]
    cells = np.flatnonzero(known)
    z = np.interp(columns + CELLS * rows[:, None], cells, head.depths.ravel()[cells])
    x = np.interp(columns, np.arange(CELLS), axis)
    # A bell over the nearest rows both interpolates, and smooths the cells' steps away.
    closeness = -(((heights[:, None] - axis[rows][None]) / (axis[1] - axis[0])) ** 2)
    weights = np.exp(np.maximum(closeness - closeness.max(axis=1, keepdims=True), -50))
    x, z = (weights / weights.sum(axis=1, keepdims=True) @ part for part in (x, z))
    width = x[:, -1:] - x[:, :1]
    back, beside = _SIDE_DEPTH * width, _SIDE_TEXTURE * width

    def extended(part: np.ndarray, left: Any, right: Any) -> np.ndarray:
        return np.c_[part[:, :1] - left, part, part[:, -1:] + right]

    return extended(x, 0, 0), extended(z, back, -back), extended(x, beside, beside)


def _projected(x: np.ndarray, z: np.ndarray, angle: float) -> np.ndarray:
    """Where an outline falls on the screen, from its near side. It stands still while hidden."""
    side = 1 if angle >= 0 else -1
    screen = side * (x * np.cos(angle) + z * np.sin(angle))[:, ::side]
    return np.maximum.accumulate(screen, axis=1)


def _points(head: FittedHead, angle: float) -> Points:
    points, side = np.nan_to_num(head.points), 1 if angle >= 0 else -1
    x, z, _ = _sections(head, np.imag(points))
    screen = np.real(points) * np.cos(angle) + head.point_depths * np.sin(angle)
    # A point is hidden if the surface on its near side has already passed it.
    nearer = side * (x[:, ::side] - np.real(points)[:, None]) < -_HIDDEN
    passed = np.where(nearer, _projected(x, z, angle), -np.inf).max(axis=1)
    hidden = (passed > side * screen + _HIDDEN) | np.isnan(head.points)
    pixels = _WIDTH * to_points(screen + 1j * np.imag(points)) + (_SIDE - 1) / 2
    return np.where(hidden[:, None], np.nan, pixels)


def _renders(picture: np.ndarray, head: FittedHead, angles: Any) -> Iterator[np.ndarray]:
    turn, centre = head.frame
    texture = np.asarray(crop(picture, centre, abs(turn) * OBJECT_PIXELS / _WIDTH, 3 * _SIDE // 2))
    x, z, source = _sections(head, _AXIS)
    above = REACH * (2 * (~np.isnan(head.depths)).any(axis=1).argmax() / (CELLS - 1) - 1) > _AXIS
    offsets = 16.0 * np.arange(_SIDE)[:, None]  # These let one call interpolate in every row.
    for angle in angles:
        side = 1 if angle >= 0 else -1
        screen, wanted = _projected(x, z, angle), side * _AXIS[None]
        within = np.clip(wanted, screen[:, :1], screen[:, -1:])
        places = np.interp(within + offsets, (screen + offsets).ravel(), source[:, ::side].ravel())
        # What is beside the head in the photo is beside it in the render, repeated as needed.
        beyond = np.arcsin(np.sin(5 * (wanted - within))) / 5
        places += side * np.sign(wanted - within) * np.abs(beyond)
        places = np.where(above[:, None], _AXIS[None], places) + 1j * _AXIS[:, None]
        pixels = to_points(places * (_WIDTH * turn / abs(turn))) + (len(texture) - 1) / 2
        yield np.asarray(_bilinear(texture, *np.moveaxis(pixels, -1, 0).astype(np.float32)))
