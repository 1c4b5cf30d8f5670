import numpy as np
import pytest
import skimage.data
import skimage.transform

import jaxdescent as jd


class Scene:
    """A template, and pictures in which it lies under a known warp. All share one shape."""

    start = np.array([[1.0, 0, 40], [0, 1, 30], [0, 0, 1]])
    corners = np.array([[0, 0], [79, 0], [79, 63], [0, 63]])

    def __init__(self, photo):
        self.photo = photo.astype(np.float32)
        self.template = self.photo[80:144, 185:265]

    def image(self, matrix, photo=None):
        """The picture in which `matrix` takes the template to its place."""
        to_photo = np.array([[1, 0, 185], [0, 1, 80], [0, 0, 1]]) @ np.linalg.inv(matrix)
        photo = self.photo if photo is None else photo
        return skimage.transform.warp(
            photo, to_photo, output_shape=(130, 160), order=3, mode="edge"
        )

    def moved(self, rng, sigma):
        """An affine warp that moves the corners about `sigma` pixels from the start."""
        targets = self.corners + self.start[:2, 2] + rng.normal(0, sigma, (4, 2))
        rows = np.linalg.lstsq(np.c_[self.corners, np.ones(4)], targets)[0].T
        return np.vstack([rows, [0, 0, 1]])

    def error(self, found, truth):
        """The distance of the corner that is furthest out."""
        first, second = (np.c_[self.corners, np.ones(4)] @ np.asarray(m).T for m in (found, truth))
        return np.linalg.norm(
            first[:, :2] / first[:, 2:] - second[:, :2] / second[:, 2:], axis=1
        ).max()


@pytest.fixture(scope="session")
def colour_scene():
    return Scene(skimage.data.astronaut() / 255)


@pytest.fixture(scope="session")
def scene():
    return Scene(skimage.data.astronaut().mean(axis=2) / 255)


@pytest.fixture(scope="session")
def aligner(scene):
    return jd.align.prepare(scene.template)
