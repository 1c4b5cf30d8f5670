"""The eight experiments of Baker, Gross and Matthews, "Lucas-Kanade 20 Years On: Part 3".

The constants follow the paper's prose. An amount of appearance change is ‖Σ λᵢAᵢ‖ / ‖T‖.
"""

from typing import NamedTuple

import cv2
import numpy as np
import skimage.color
import skimage.data

import jaxdescent as jd
from benchmarks.align import trials

STEPS = 25
PLAIN = ("sic", "sic-ea", "po", "nic")
ROBUST = ("rsic", "rsic-ea-sc", "rnic", "rnic-sc", "rpo-h")


class Setting(NamedTuple):
    algorithms: tuple[str, ...]
    images: str | int  # "face", "template", or so many crops of scenery
    amount: float
    noise: float = 0  # in grey levels, of 255
    occlusion: float = 0


EXPERIMENTS = {
    1: {f"change {a}": Setting(("ic", *PLAIN), "face", a) for a in (0, 0.35)},
    2: {f"change {a}": Setting(PLAIN, "face", a) for a in (1, 2)},
    3: {f"{m} images": Setting(PLAIN, m, 0.25) for m in (1, 10)},
    4: {f"noise {s}": Setting(PLAIN, "face", 0.35, noise=s) for s in (4, 16)},
    5: {
        f"gain {g}": Setting((*PLAIN, "po-ss", "nic-ss"), "template", g - 1) for g in (0.25, 2, 2.5)
    },
    6: {f"{o:.0%} hidden": Setting(ROBUST, 1, 0.25, occlusion=o) for o in (0.1, 0.3, 0.5)},
    7: {f"change {a}": Setting(ROBUST, 1, a, occlusion=0.3) for a in (0.1, 0.5, 1)},
    8: {f"{m} images": Setting(ROBUST, m, 0.25, occlusion=0.3) for m in (2, 10)},
}


class Outcome(NamedTuple):
    errors: np.ndarray  # of the points, for each trial and step
    appearance_errors: np.ndarray | None  # of λ, likewise

    @property
    def converged(self):
        return self.errors[:, -1] < 1


def appearance_images(photo, kind):
    """Pictures of the photo's size whose parts under the template are orthonormal.

    They go on past the template, so that their border is no landmark to align to.
    """
    if kind == "template":
        pictures = photo[None]
    elif kind == "face":
        # Placed so that the eyes and the mouth fall near those of the template.
        other = skimage.color.rgb2gray(skimage.data.astronaut()).astype(np.float32)
        place = np.array([[0.87, 0, 155], [0, 0.87, 15]])
        pictures = cv2.warpAffine(
            other, place, photo.shape[::-1], flags=cv2.WARP_INVERSE_MAP + cv2.INTER_LINEAR
        )[None]
    else:
        rng, scenery = np.random.default_rng(1), trials.scenery()
        pictures = np.stack([trials.crop(scenery, rng, *photo.shape) for _ in range(kind)])
    triangle = np.linalg.qr(pictures[:, *trials.REGION].reshape(len(pictures), -1).T, mode="r")
    triangle *= np.sign(np.diag(triangle))[:, None]
    return np.tensordot(np.linalg.inv(triangle).T, pictures, 1).astype(np.float32)


def run(setting, photo, offsets, seed=0):
    """Each algorithm's `Outcome`, on the same trials: one for each of `offsets`."""
    rng, template = np.random.default_rng(seed), photo[trials.REGION]
    pictures = appearance_images(photo, setting.images)
    truth = np.full(len(pictures), setting.amount * np.linalg.norm(template) / len(pictures) ** 0.5)
    photos = [photo + np.tensordot(truth, pictures, 1).astype(np.float32)] * len(offsets)
    if setting.occlusion:
        occluder = skimage.color.rgb2gray(skimage.data.chelsea())
        photos = [trials.occluded(one, setting.occlusion, occluder, rng) for one in photos]
    images, targets = trials.warp_trials(photos, offsets)
    if setting.noise:
        images += rng.normal(0, setting.noise / 255, images.shape).astype(np.float32)

    outcomes = {}
    for name in setting.algorithms:
        aligner = jd.align.prepare(
            template,
            algorithm=name,
            appearance=None if name == "ic" else pictures[:, *trials.REGION],
            loss=jd.Trimmed(setting.occlusion) if setting.occlusion else None,
            levels=1,
            max_steps=STEPS,
        )
        paths = [aligner(image, trials.START, history=True).history for image in images]
        errors = trials.point_errors([path.matrix for path in paths], targets[:, None])
        found = np.array([path.appearance for path in paths])
        outcomes[name] = Outcome(
            errors, np.linalg.norm(found - truth, axis=-1) if found.size else None
        )
    return outcomes
