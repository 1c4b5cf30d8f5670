import numpy as np
import pytest
from scipy.spatial.transform import Rotation


class Scenes:
    """Synthetic views, made without the package."""

    camera = np.array([[1000, 1.5, 500], [0, 950, 480], [0, 0, 1]])

    @staticmethod
    def rotations(count, rng):
        return Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix()

    @classmethod
    def photograph(cls, points, rotations, translations, distortion=(0, 0, 0, 0, 0)):
        placed = points @ rotations.swapaxes(-1, -2) + translations[..., None, :]
        x, y = placed[..., 0] / placed[..., 2], placed[..., 1] / placed[..., 2]
        (k1, k2, p1, p2, k3), r2 = distortion, x * x + y * y
        radial = 1 + k1 * r2 + k2 * r2**2 + k3 * r2**3
        bent_x = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
        bent_y = y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
        return np.stack([bent_x, bent_y, np.ones_like(x)], axis=-1) @ cls.camera[:2].T

    @staticmethod
    def degrees_between(a, b):
        gaps = np.asarray(a, float) @ np.asarray(b, float).swapaxes(-1, -2)
        return np.degrees(Rotation.from_matrix(gaps).magnitude())


@pytest.fixture(scope="session")
def scenes():
    return Scenes
