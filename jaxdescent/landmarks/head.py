"""A head's surface, made from a face mesh and fitted to the points of a photo.

Lengths are in widths of the face; x is to the right, y down, and z towards the camera.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxdescent.landmarks import inputs
from jaxdescent.landmarks.geometry import Frame, to_complex

# The vertices of MediaPipe's canonical face that lie at the 68 points of 300-W.
_MEDIAPIPE_68 = (
    127, 234, 93, 132, 58, 136, 150, 176, 152, 400, 379, 365, 288, 361, 323, 454, 356,  # jaw
    70, 63, 105, 66, 107, 336, 296, 334, 293, 300,  # brows
    168, 197, 5, 4, 98, 97, 2, 326, 327,  # nose
    33, 160, 158, 133, 153, 144, 362, 385, 387, 263, 373, 380,  # eyes
    61, 39, 37, 0, 267, 269, 291, 405, 314, 17, 84, 181, 78, 82, 13, 312, 308, 317, 14, 87,  # lips
)  # fmt: skip

# A depth map has this many cells a side, and reaches this far from the face's centre.
CELLS, REACH = 112, 1.15
FEWEST_POINTS = 5


class FittedHead(NamedTuple):
    frame: Frame  # from the upright face to the photo
    points: Complex[np.ndarray, " points"]  # in the upright face, NaN where not labelled
    point_depths: Float[np.ndarray, " points"]
    depths: Float[np.ndarray, "rows columns"]  # NaN beside the head
    yaw: float  # in radians, positive when the nose points to the right


class Head:
    """The front of a head: the mesh, with a plain skull above it and a neck below."""

    def __init__(self, mesh: Any, vertices: Sequence[int] | None, points: int) -> None:
        mesh = _checked_mesh(mesh)
        chosen = _checked_vertices(vertices, len(mesh), points)
        mesh = (mesh - mesh[chosen].mean(axis=0)[None]) * [[1, -1, 1]] / np.ptp(mesh[:, 0])
        self.points, self.surface = mesh[chosen], _surface(mesh)
        # Points on the outline slide over the head as it turns, so they say less of its pose.
        self.weights = 1 / (1 + (np.abs(self.points[:, :1]) / 0.4) ** 6)
        flat = to_complex(self.points)
        twins = np.abs(flat[:, None] + flat.conj()[None]).argmin(axis=1)
        paired = (twins[twins] == np.arange(points)).all()
        self.mirror = twins if paired and np.abs(flat + flat[twins].conj()).max() < 0.03 else None
        kernel = np.exp(-np.abs(to_complex(self.surface)[:, None] - flat[None]) / 0.3)
        gram = np.exp(-np.abs(flat[:, None] - flat[None]) / 0.3) + 1e-3 * np.eye(points)
        # How the surface follows when the points are moved to their labels.
        self.bending = (kernel @ np.linalg.inv(gram)).astype(np.float32)

    def pose(self, shape: Complex[np.ndarray, " points"]) -> tuple[Frame, np.ndarray]:
        """The frame in which the face is upright, and its rotation there, by weak perspective."""
        known = ~np.isnan(shape)
        if known.sum() < FEWEST_POINTS:
            raise ValueError(f"shape needs at least {FEWEST_POINTS} labelled points to be turned")
        design = (np.c_[self.points, np.ones(len(shape))] * self.weights)[known]
        affine = np.linalg.lstsq(design, (shape * self.weights[:, 0])[known])[0]
        left, scales, right = np.linalg.svd([affine[:3].real, affine[:3].imag], full_matrices=False)
        projection = np.array([1, 1j]) @ left @ right
        roll = -1j * projection[1] / abs(projection[1])
        across, down = (projection / roll).real, (projection / roll).imag
        return Frame(scales.mean() * roll, affine[3]), np.array(
            [across, down, np.cross(across, down)]
        )

    def fit(self, shape: Complex[np.ndarray, " points"]) -> FittedHead:
        frame, rotation = self.pose(shape)
        points, posed, surface = (
            frame.localise(shape),
            self.points @ rotation.T,
            self.surface @ rotation.T,
        )
        misfit = np.nan_to_num(points - to_complex(posed))
        places = surface[:, :2] + self.bending @ np.c_[misfit.real, misfit.imag].astype(np.float32)
        cells = np.rint((places / REACH + 1) / 2 * (CELLS - 1)).astype(int).clip(0, CELLS - 1)
        depths = np.full(CELLS * CELLS, -np.inf)
        np.maximum.at(depths, cells[:, 1] * CELLS + cells[:, 0], surface[:, 2])
        depths = np.where(np.isinf(depths), np.nan, depths).reshape(CELLS, CELLS).astype(np.float32)
        return FittedHead(frame, points, posed[:, 2], depths, float(np.arcsin(rotation[0, 2])))


def _checked_mesh(mesh: Any) -> np.ndarray:
    mesh = np.array(inputs.as_numbers("mesh", mesh), float)
    if mesh.ndim != 2 or mesh.shape[1] != 3 or not 20 <= len(mesh) <= 5000:
        raise ValueError(f"mesh must hold the (x, y, z) of 20 to 5,000 vertices, not {mesh.shape}")
    if not (np.isfinite(mesh).all() and np.ptp(mesh, axis=0).all()):
        raise ValueError("mesh must be finite, and have width, height and depth")
    sideways = np.abs(mesh[:, 0] - mesh[:, 0].mean())
    if np.corrcoef(sideways, mesh[:, 2])[0, 1] > -0.3:
        raise ValueError("mesh must be the front of a face, with y up and the nose towards +z")
    return mesh


def _checked_vertices(vertices: Any, count: int, points: int) -> np.ndarray:
    if vertices is None:
        if count not in (468, 478) or points != 68:
            raise ValueError(
                "vertices must give the mesh's vertex at each point, unless the mesh is "
                f"MediaPipe's 468 and the points are the 68 of 300-W, not {count} and {points}"
            )
        vertices = _MEDIAPIPE_68
    chosen = np.asarray(vertices)
    if (
        chosen.shape != (points,)
        or chosen.dtype.kind not in "iu"
        or not np.isin(chosen, np.arange(count)).all()
    ):
        raise ValueError(f"vertices must hold {points} indices from 0 to {count - 1}")
    return chosen


def _surface(mesh: np.ndarray) -> Float[np.ndarray, "samples 3"]:
    """Samples of the head's front, close enough together to fill a depth map."""
    (_, top, back), chin = mesh.min(axis=0), mesh[:, 1].max()
    x, y = np.meshgrid(np.arange(-0.55, 0.55, 0.008), np.arange(top - 0.4, REACH + 0.3, 0.01))
    x, y = x.ravel(), y.ravel()
    flat, places = to_complex(mesh), x + 1j * y
    gram = np.abs(flat[:, None] - flat[None]) - 5e-3 * np.eye(len(mesh))
    weights = np.linalg.solve(gram, mesh[:, 2] - back)
    # The face ends at the convex hull of its vertices.
    directions = np.exp(2j * np.pi * np.arange(48) / 48)[None]
    hull = (flat[:, None] * directions).real.max(axis=0, keepdims=True)
    inside = ((places[:, None] * directions).real <= hull).all(axis=1)
    face = np.full(len(x), -np.inf)
    face[inside] = back + np.concatenate(
        [
            np.abs(part[:, None] - flat[None]) @ weights
            for part in np.array_split(places[inside], 32)
        ]
    )

    def bulge(share: np.ndarray, base: float, height: float) -> np.ndarray:
        return np.where(share < 1, base + height * np.sqrt(np.abs(1 - share)), -np.inf)

    # The skull's front meets the top of the forehead.
    middle, forehead = top + 0.25, mesh[mesh[:, 1].argmin(), 2]
    height = (forehead - back) / np.sqrt(1 - (0.25 / 0.6) ** 2)
    skull = np.where(
        y < middle + 0.15, bulge((x / 0.53) ** 2 + ((y - middle) / 0.6) ** 2, back, height), -np.inf
    )
    neck = np.where(y > chin - 0.4, bulge((x / 0.36) ** 2, back - 0.05, 0.3), -np.inf)
    z = np.where(inside, face, np.maximum(skull, neck))
    return np.c_[x, y, z][np.isfinite(z)]
