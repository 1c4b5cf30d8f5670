"""The trials of Baker and Matthews: a template under random affine warps, and ways to spoil it."""

import cv2
import numpy as np
import scipy.io
import skimage.color
import skimage.data

from benchmarks.common import data_dir

SIDE = 100
LEFT, TOP = 30, 70
REGION = np.s_[TOP : TOP + SIDE, LEFT : LEFT + SIDE]
START = np.array([[1, 0, LEFT], [0, 1, TOP], [0, 0, 1]], np.float32)
# The bottom corners and the middle of the top edge.
CANONICAL = np.array([[0, SIDE - 1], [SIDE - 1, SIDE - 1], [(SIDE - 1) / 2, 0]], np.float32)


def takeo():
    """The photo as floats in [0, 1], and its authors' 5,000 unit-variance offsets of the points."""
    folder = data_dir() / "align"
    photo = cv2.imread(str(folder / "takeo.pgm"), cv2.IMREAD_GRAYSCALE)
    offsets = scipy.io.loadmat(folder / "affine_pt_offset.mat")["pt_offset"]
    return photo.astype(np.float32) / 255, offsets.reshape(-1, 3, 2)


def scenery():
    """A photo that has nothing to do with the template."""
    return skimage.color.rgb2gray(skimage.data.coffee()).astype(np.float32)


def crop(photo, rng, height, width):
    top, left = (
        rng.integers(full - own + 1) for full, own in zip(photo.shape, (height, width), strict=True)
    )
    return photo[top : top + height, left : left + width]


def occluded(photo, share, occluder, rng):
    """`photo` with a random rectangle, this share of the template, replaced from `occluder`."""
    height = rng.integers(int(np.ceil(share * SIDE)), SIDE + 1)
    width = round(share * SIDE**2 / height)
    height, width = (height, width) if rng.random() < 0.5 else (width, height)
    photo = photo.copy()
    crop(photo[REGION], rng, height, width)[:] = crop(occluder, rng, height, width)
    return photo


def warp_trials(photos, offsets):
    """Each photo warped so that the canonical points move by its offsets, and where they end."""
    before = CANONICAL + START[:2, 2]
    targets = (before[None] + offsets).astype(np.float32)
    images = [
        cv2.warpAffine(
            photo,
            cv2.getAffineTransform(before, after),
            photo.shape[::-1],
            borderMode=cv2.BORDER_REPLICATE,
        )
        for photo, after in zip(photos, targets, strict=True)
    ]
    return np.stack(images), targets


def point_errors(matrices, targets):
    """The RMS distance of the canonical points from their targets. Under 1 px is converged."""
    matrices = np.asarray(matrices)
    points = np.einsum("...ij,pj->...pi", matrices[..., :2, :], np.c_[CANONICAL, np.ones(3)])
    return np.sqrt(np.mean(np.sum((points - targets) ** 2, axis=-1), axis=-1))
