"""Ranges of poses: reading them, drawing from them, and splitting their rotations into regions."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdescent.pose.inputs import check_rotations, read_array
from jaxdescent.pose.rotations import from_angles
from jaxdescent.runtime.compiling import compiled

Poses = tuple[Float[np.ndarray, "count 3 3"], Float[np.ndarray, "count 3"]]
Quaternions = Float[np.ndarray, "count 4"]

# One set of maps serves rotations within about this RMS angle of their centre: a little over
# that of the paper's octants of ±60°.
_REACH = np.radians(36)
_REGION_COUNTS = (8, 16, 32, 64)
_CLUSTERED, _CLUSTER_PASSES = 8000, 20

_from_angles = compiled(from_angles)


def sample_poses(
    rng: np.random.Generator,
    points: Float[np.ndarray, "n 3"],
    degrees: Any,
    translations: Any,
    count: int,
) -> Poses:
    if not (isinstance(degrees, tuple | list) and len(degrees) == 2):
        limit = np.asarray(read_array("degrees", 60 if degrees is None else degrees), float)
        degrees = -limit, limit
    angles = rng.uniform(*_read_range("degrees", degrees, ((), (3,))), (count, 3))
    rotations = np.asarray(_from_angles(np.radians(angles)), np.float64)
    if translations is not None:
        low, high = _read_range("translations", translations, ((3,),))
        return rotations, rng.uniform(low, high, (count, 3))

    centre = points.mean(axis=0)
    radii = np.linalg.norm(points - centre, axis=1)
    nearest = max(3 * np.sqrt(np.mean(radii**2)), 1.2 * radii.max())
    depths = nearest * 10 ** rng.uniform(0, 1, (count, 1))
    centres = depths * rng.uniform([-0.25, -0.25, 1], [0.25, 0.25, 1], (count, 3))
    return rotations, centres - rotations @ centre


def _read_range(name: str, pair: Any, shapes: tuple) -> tuple[np.ndarray, np.ndarray]:
    each = "one number or three" if () in shapes else "three numbers"
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (low, high), each {each}")
    low, high = (np.asarray(read_array(name, side), float) for side in pair)
    if low.shape not in shapes or high.shape not in shapes:
        raise ValueError(f"each end of {name} must be {each}, not {low.shape} and {high.shape}")
    if not (np.isfinite(high - low) & (low <= high)).all():
        raise ValueError(f"{name} must be finite, with low ≤ high, not {low} to {high}")
    return low, high


def read_poses(poses: Any) -> Poses:
    form = "poses must be (rotations, translations), of shapes (count, 3, 3) and (count, 3)"
    if not isinstance(poses, tuple | list) or len(poses) != 2:
        raise TypeError(form)
    rotations, shifts = (np.asarray(read_array("poses", part), float) for part in poses)
    if rotations.shape[1:] != (3, 3) or shifts.shape != rotations.shape[:2] or not len(shifts):
        raise ValueError(f"{form}, not {rotations.shape} and {shifts.shape}")
    if not (np.isfinite(rotations).all() and np.isfinite(shifts).all()):
        raise ValueError("poses must be finite")
    check_rotations("each rotation in poses", rotations)
    return rotations, shifts


def mean_rotation(quaternions: Quaternions) -> Float[np.ndarray, "4"]:
    """The leading eigenvector of Σqqᵀ, to which q and −q are the same."""
    return np.linalg.eigh(quaternions.T @ quaternions)[1][:, -1]


def cluster(rng: np.random.Generator, quaternions: Quaternions, count: int | None) -> Quaternions:
    """The centres of `count` compact regions, or of as few as are each within reach."""
    quaternions = rng.permutation(quaternions)[:_CLUSTERED]
    centres = quaternions[:0]
    for number in _REGION_COUNTS if count is None else (count,):
        centres = _k_means(quaternions, number)
        cosines = np.abs(quaternions @ centres.T).max(axis=1)
        if np.mean((2 * np.arccos(np.minimum(cosines, 1))) ** 2) <= _REACH**2:
            break
    return centres


def _k_means(quaternions: Quaternions, count: int) -> Quaternions:
    centres = quaternions[:1]
    for _ in range(count - 1):
        farthest = np.abs(quaternions @ centres.T).max(axis=1).argmin()
        centres = np.vstack([centres, quaternions[farthest]])
    for _ in range(_CLUSTER_PASSES):
        nearest = np.abs(quaternions @ centres.T).argmax(axis=1)
        groups = (np.vstack([c, quaternions[nearest == k]]) for k, c in enumerate(centres))
        centres = np.array([mean_rotation(group) for group in groups])
    return centres
