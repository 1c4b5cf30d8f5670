"""Profiles for a Global SDM tracker, where the labelled faces are all near frontal."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from jaxdescent.landmarks.crops import OBJECT_PIXELS
from jaxdescent.landmarks.dataset import SIDE, read_photos
from jaxdescent.landmarks.design import Design, design_for
from jaxdescent.landmarks.geometry import Frame, frame_of, mirrored, to_points, to_vector
from jaxdescent.landmarks.labels import check_labels
from jaxdescent.landmarks.mean_shape import FACE_68
from jaxdescent.landmarks.regions import Course
from jaxdescent.landmarks.turning import with_turned_faces

_COPIES, _FEWEST_PHOTOS = 2, 100
# From the ears to the tip of the nose, and from the brows to the hair, in widths of the face.
_DEPTH, _FOREHEAD = 0.65, 0.2
_NOSE_TIP, _BROWS = 30, slice(17, 27)


def face_mesh(design: Design) -> Float[np.ndarray, "vertices 3"] | None:
    """The mean face in 3-D, then a forehead; None unless the labels are frontal faces of 300-W.

    A small turn moves each point sideways in proportion to its depth, and is the main way in which
    a face differs from its mirror image.
    """
    shapes, order, (view, *others) = design.complete, design.order, design.views
    faces = order is not None and np.array_equal(order, FACE_68)
    if not faces or others or len(shapes) < _FEWEST_PHOTOS:
        return None
    mean = view.mean / np.ptp(np.real(view.mean))
    local = frame_of(mean, shapes).localise(shapes)
    rows = to_vector(local - mirrored(local, order))
    depths = np.linalg.eigh(rows.T @ rows)[1][: len(mean), -1]
    depths *= np.copysign(_DEPTH, depths[_NOSE_TIP]) / (np.ptp(depths) + 1e-12)
    # Faces that never turn do not show their depth.
    if not depths.std() or np.corrcoef(np.abs(mean.real), depths)[0, 1] > -0.7:
        return None
    mesh = np.c_[mean.real, -mean.imag, depths]
    return np.r_[mesh, mesh[_BROWS] + [[0, _FOREHEAD, -0.2 * _FOREHEAD]]]


def with_profiles(course: Course) -> Course:
    """`course` with turned copies of its faces, and their views for tracking, if it suits them."""
    if (mesh := face_mesh(course.design)) is None:
        return course
    samples, order = course.photos.samples, course.design.order
    own = samples.take(np.flatnonzero(~samples.mirrored))
    crop = Frame(OBJECT_PIXELS, (SIDE - 1) / 2 * (1 + 1j))
    images, shapes, _ = with_turned_faces(
        (pixels.astype(np.float32) for pixels in own.crops[1]),
        to_points(crop.place(own.complete)),
        None,
        mesh,
        key=jax.random.key(course.seed[-1]),
        copies=_COPIES,
        vertices=range(len(FACE_68)),
    )
    photos = slice(None, None, 1 + _COPIES)
    shapes[photos] = to_points(crop.place(own.truth))
    design, labelled = design_for(check_labels(images, shapes, None), order, "global")
    frames = design.frames(design.complete)
    # To cut a crop again in its own frame does not blur it.
    frames.turn[photos], frames.centre[photos] = crop

    def progress(_: str, done: int, total: int) -> None:
        course.progress("turning faces", done, total)

    unit_contrast = not callable(course.settings.features)
    read = read_photos(labelled, design.complete, frames, [1], unit_contrast, progress)
    both = course.photos._replace(samples=read.samples.with_mirror_images(order))
    return dataclasses.replace(course, design=design, photos=both)
