"""`project`: the pixels of points at a known pose."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxdescent.pose.camera import Camera, perspective
from jaxdescent.pose.inputs import read_camera, read_pose, read_rows
from jaxdescent.pose.origin import check_near_origin
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import float_width, is_traced


def project(
    points: Float[ArrayLike, "n 3"],
    rotation: Float[ArrayLike, "3 3"],
    translation: Float[ArrayLike, "3"],
    camera_matrix: Float[ArrayLike, "3 3"],
    *,
    distortion: Float[ArrayLike, " coefficients"] | None = None,
) -> Float[Array, "n 2"]:
    """The pixels at which a camera sees `rotation @ point + translation`; NaN if behind it.

    `rotation` may also be a rotation vector. The other arguments are those of `solve`.

    >>> camera = [[100, 0, 50], [0, 100, 50], [0, 0, 1]]
    >>> jd.pose.project([[1, 0, 0]], jnp.eye(3), [0, 0, 4], camera).tolist()
    [[75.0, 50.0]]
    """
    points, camera = read_rows("points", points, 3), read_camera(camera_matrix, distortion)
    rotation, translation = read_pose("", rotation, translation)
    dtype = float_width((points, rotation, translation), camera)
    on_host = all(isinstance(part, np.ndarray) for part in (points, translation))
    if dtype == np.float32 and on_host and not is_traced(rotation):
        # Far from the origin R·point and the translation cancel, so they are added in float64.
        placed = np.asarray(points, float) @ np.asarray(rotation, float).T + translation
        return _project(placed.astype(dtype), np.eye(3, dtype=dtype), np.zeros(3, dtype), camera)
    check_near_origin(points, dtype)
    return _project(points, rotation, translation, camera)


@compiled
def _project(points: Any, rotation: Any, translation: Any, camera: Camera) -> Array:
    dtype = float_width((points, rotation, translation), camera)
    placed = rotation.astype(dtype) @ points.astype(dtype).T + translation.astype(dtype)[:, None]
    pixels = jnp.stack(camera.astype(dtype).to_pixels(*perspective(placed)), axis=1)
    return jnp.where(placed[2, :, None] > 0, pixels, jnp.nan)
