"""A drawn face of eight points, whose landmarks are known exactly, and models trained on it."""

import jax
import numpy as np
import pytest

from jaxdescent import landmarks


class Toy:
    # Brow ends, eyes, nose, mouth corners and chin, as x + iy.
    POINTS = np.array(
        [
            -0.4 - 0.35j,
            0.4 - 0.35j,
            -0.2 - 0.15j,
            0.2 - 0.15j,
            0.05j,
            -0.2 + 0.28j,
            0.2 + 0.28j,
            0.5j,
        ]
    )
    SHADES = np.array([0.3, 0.3, -0.45, -0.45, 0.4, -0.25, -0.25, 0.2])
    MIRROR = (1, 0, 3, 2, 4, 6, 5, 7)
    SETTINGS = landmarks.Settings(
        patch_sizes=(0.5, 0.3, 0.2), cells=2, samples=3, starts=16, ridge=0.3
    )

    def draw(self, shape, random, size=(96, 96)):
        rows, columns = np.indices(size)
        radius = 0.08 * abs(shape[1] - shape[0])
        gaps = np.abs((columns + 1j * rows)[..., None] - shape)
        image = 0.5 + np.exp(-0.5 * (gaps / radius) ** 2) @ self.SHADES
        return np.rint(255 * np.clip(image + random.normal(0, 0.01, size), 0, 1)).astype(np.uint8)

    def photos(self, count, seed):
        random = np.random.default_rng(seed)
        images, shapes, boxes = [], [], []
        for _ in range(count):
            size, centre = random.uniform(40, 55), complex(*random.normal(48, 3, 2))
            bent = self.POINTS + random.normal(0, 0.02, (8, 2)) @ [1, 1j]
            shape = centre + size * np.exp(1j * random.normal(0, 0.15)) * bent
            images.append(self.draw(shape, random))
            shapes.append(np.c_[shape.real, shape.imag])
            middle = np.array([centre.real, centre.imag]) + random.normal(0, 2, 2)
            boxes.append(np.r_[middle - size / 2, middle + size / 2])
        return np.array(images), np.array(shapes), np.array(boxes)

    def scattered(self, count, seed):
        """Photos at any heading of a lopsided face, every second one its mirror image."""
        random = np.random.default_rng(seed)
        bent = self.POINTS + 0.3 * np.eye(8)[7] + random.normal(0, 0.02, (count, 8, 2)) @ [1, 1j]
        bent[::2] = -bent[::2].conj()
        shapes = 48 + 48j + 48 * np.exp(2j * np.pi * random.random((count, 1))) * bent
        images = np.array([self.draw(shape, random) for shape in shapes])
        boxes = np.array([[24, 24, 72, 72]]) + np.tile(random.normal(0, 2, (count, 2)), 2)
        return images, np.dstack([shapes.real, shapes.imag]), boxes

    def train(self, photos=None, **options):
        options = {"key": jax.random.key(0), "preset": self.SETTINGS} | options
        return landmarks.train(*(photos or self.photos(32, 0)), **options)

    def miss(self, model):
        """The mean error in pixels on new photos. The start is about 4 away."""
        images, shapes, boxes = self.photos(12, 1)
        return landmarks.error(model.predict(images, boxes).points, shapes, 1).mean()

    def detect(self, image):
        """A box around whatever differs from the background."""
        rows, columns = np.nonzero(np.abs(image - 128.0) > 35)
        return [[columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]] if len(rows) else []


@pytest.fixture(scope="session")
def toy():
    return Toy()


@pytest.fixture(scope="session")
def run(toy):
    """The model and report after each stage of one training with Global SDM tracking."""
    steps = []
    toy.train(
        tracking="global", validation=toy.photos(12, 1), on_stage=lambda *step: steps.append(step)
    )
    return steps


@pytest.fixture(scope="session")
def model(run):
    return run[-1][0]
