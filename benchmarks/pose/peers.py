"""The methods that jd.pose is measured against. Each gives rotations and translations."""

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

OPENCV = {
    "OpenCV ITERATIVE": cv2.SOLVEPNP_ITERATIVE,
    "OpenCV EPnP": cv2.SOLVEPNP_EPNP,
    "OpenCV SQPnP": cv2.SOLVEPNP_SQPNP,
}


def opencv(points, pixels, camera, flag):
    """OpenCV has no batch call, so its time includes that of a call from Python."""
    found = [cv2.solvePnP(points, view, camera, None, flags=flag) for view in pixels]
    vectors, translations = (np.array([result[k] for result in found])[..., 0] for k in (1, 2))
    return Rotation.from_rotvec(vectors).as_matrix(), translations


def posit(points, pixels, camera, most_passes=50):
    """POSIT (DeMenthon and Davis, 1995), for all views at once.

    Each pass fits a scaled orthographic camera, and then corrects the pixels for the depths that
    it implies. The origin's image is fitted too, so no one noisy point is the reference.
    """
    centre = points.mean(axis=0)
    arms = points - centre
    fit = np.linalg.pinv(np.column_stack([arms, np.ones(len(arms))]))
    rays = ((pixels - camera[:2, 2]) / camera.diagonal()[:2]).swapaxes(1, 2)
    depths = np.ones((len(pixels), len(points)))
    for _ in range(most_passes):
        rows = (rays * depths[:, None]) @ fit.T
        lengths = np.linalg.norm(rows[..., :3], axis=2, keepdims=True)
        scale, axes = np.sqrt(lengths.prod(axis=1)), rows[..., :3] / lengths
        forward = np.cross(axes[:, 0], axes[:, 1])
        forward /= np.linalg.norm(forward, axis=1, keepdims=True)
        previous, depths = depths, 1 + scale * forward @ arms.T
        if np.abs(depths - previous).max() < 1e-5:
            break
    left, _, right = np.linalg.svd(np.concatenate([axes, forward[:, None]], axis=1))
    rotations = left @ right
    centres = np.column_stack([rows[..., 3], np.ones(len(rows))]) / scale
    return rotations, centres - rotations @ centre
