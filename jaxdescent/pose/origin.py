"""Objects far from their origin, as on a map, while the solve runs in float32.

Such an object is moved to its centre on the host, in float64. Its pose cannot be held in float32
either, since R·point and the translation nearly cancel, so it is moved back in float64 too.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxdescent.pose.result import Pose
from jaxdescent.runtime.inputs import is_traced

Origin = Float[np.ndarray, "3"]

# Distances from the origin, in radii of the object. In float32 the first costs about 10⁻⁵ of the
# object's size in the image, and the second 10⁻³.
_DISTANT, _TOO_DISTANT = 100, 1e4


def distant_origin(points: Any, dtype: Any, others: PyTree) -> Origin | None:
    """The centre of `points`, if they should be moved there. Refuses them if they cannot be.

    `others` are the arrays that the result depends on: if any is traced, it cannot be float64.
    """
    centre, distance = _centre(points, dtype)
    if distance > _DISTANT and not is_traced(others) and points.dtype != np.float32:
        return centre
    _refuse_if_too_distant(distance)
    return None


def check_near_origin(points: Any, dtype: Any) -> None:
    _refuse_if_too_distant(_centre(points, dtype)[1])


def _centre(points: Any, dtype: Any) -> tuple[Origin, float]:
    """The centre, and its distance in radii; or zero, where that does not matter or is unknown."""
    if dtype != np.float32 or is_traced(points):
        return np.zeros(3), 0
    values = np.asarray(points, float)
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values) or not (radius := np.ptp(values, axis=0).max() / 2):
        return np.zeros(3), 0
    centre = values.mean(axis=0)
    return centre, np.abs(centre).max() / radius


def _refuse_if_too_distant(distance: float) -> None:
    if distance > _TOO_DISTANT:
        raise ValueError(
            f"points lie {distance:.2g} times their own radius from the origin, which is too far "
            "for a pose in float32. Subtract their centre in float64; or pass them in float64, and "
            'turn x64 on with jax.config.update("jax_enable_x64", True) before making any array'
        )


def to_local(origin: Origin, points: Any, dtype: Any) -> Any:
    return (np.asarray(points, float) - origin).astype(dtype)


def translation_to(origin: Origin, rotation: Any, translation: Any) -> Any:
    """The translation of the same pose, for points that are measured from `origin`."""
    return np.asarray(rotation, float) @ origin + np.asarray(translation, float)


def from_local(origin: Origin, pose: Pose) -> Pose:
    """`pose` for the points as they were given, with its rotation and translation in float64."""
    rotation, translation = (
        np.asarray(part, float) for part in jax.device_get((pose.rotation, pose.translation))
    )
    # Users find the camera as −Rᵀt, which needs R orthonormal to float64: two Newton steps.
    for _ in range(2):
        rotation = 1.5 * rotation - 0.5 * rotation @ rotation.T @ rotation
    return dataclasses.replace(pose, rotation=rotation, translation=translation - rotation @ origin)
