"""How often an aligner's `success` is right, on noisy, sparse and unrelated pictures."""

from collections import Counter

import cv2
import numpy as np
import skimage.data

import jaxdescent as jd
from benchmarks.align.trials import crop
from benchmarks.common import parser, print_table

# None of these played a part in choosing the verdict's rules.
PHOTOS = ("chelsea", "rocket", "hubble_deep_field", "immunohistochemistry", "retina", "grass")
KINDS = ("clean", "noisy", "photon counts", "distant start", "unrelated")
RULES = {"default": None, "min_score=0.6": 0.6}


def photographs():
    photos = [getattr(skimage.data, name)().astype(np.float32) / 255 for name in PHOTOS]
    return [photo.mean(axis=2) if photo.ndim == 3 else photo for photo in photos]


def spots(rng, side):
    """Between 2 and 40 spots of height 1 for each 100 × 100 pixels."""
    count, width = int(side**2 / 1e4 * 2 * 20 ** rng.random()) + 1, rng.uniform(1.2, 3)
    x, y = np.exp(-0.5 * ((np.arange(side) - rng.uniform(0, side, (2, count, 1))) / width) ** 2)
    return (y.T @ x).astype(np.float32)


def trial(rng, photos, kind, side, warp):
    """A template, an image twice as wide, and where the corners lie in it; NaN if nowhere."""
    sparse = kind == "photon counts" or (kind != "noisy" and rng.random() < 0.3)
    middle = np.s_[side // 2 : side // 2 + side, side // 2 : side // 2 + side]

    def scene(photo):
        while True:
            found = spots(rng, 2 * side) if sparse else crop(photos[photo], rng, 2 * side, 2 * side)
            if found[middle].std() > 0.02:
                return found

    own, other = rng.permutation(len(photos))[:2]
    first = scene(own)
    corners = corners_of(side) + side // 2
    sigma = side * (0.3 if kind == "distant start" else 0.04)
    moved = corners + rng.normal(0, sigma, 2)
    if warp != "translation":
        moved += rng.normal(0, 0.03 * side, (4, 2))
    motion = np.linalg.lstsq(np.c_[corners, np.ones(4)], moved)[0].T
    second = cv2.warpAffine(
        scene(other) if kind == "unrelated" else first,
        motion,
        first.shape,
        flags=cv2.INTER_CUBIC,
        borderMode=cv2.BORDER_REFLECT,
    )
    pair = first[middle], second
    if kind in ("noisy", "photon counts") or (kind != "clean" and rng.random() < 0.5):
        height, noise = rng.uniform(15, 100), rng.uniform(0.3, 1.2) * pair[0].std()
        pair = [
            rng.poisson(20 + height * one) if sparse else one + rng.normal(0, noise, one.shape)
            for one in pair
        ]
    truth = np.c_[corners, np.ones(4)] @ motion.T * (np.nan if kind == "unrelated" else 1)
    return *(one.astype(np.float32) for one in pair), truth


def corners_of(side):
    return (side - 1) * np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


def main():
    flags = parser(__doc__)
    flags.add_argument("--trials", type=int, default=100, help="of each kind, for each setting")
    flags.add_argument("--seed", type=int, default=0)
    options = flags.parse_args()
    settings = [(64, "affine"), (128, "translation"), (128, "affine")]
    count, rules = options.trials, RULES
    if options.quick:
        settings, count, rules = [(32, "translation")], 3, {"default": None}

    rng, photos, tally = np.random.default_rng(options.seed), photographs(), Counter()
    for side, warp in settings:
        start = np.array([[1, 0, side // 2], [0, 1, side // 2]])
        for kind in KINDS * count:
            template, image, truth = trial(rng, photos, kind, side, warp)
            for rule, limit in rules.items():
                result = jd.align.prepare(template, warp=warp, min_score=limit)(image, start)
                found = np.c_[corners_of(side), np.ones(4)] @ np.asarray(result.matrix)[:2].T
                error = np.sqrt(np.mean(np.sum((found - truth) ** 2, axis=1)))
                outcome = "right" if error < 1 else "near" if error < 3 else "wrong"
                tally[kind, rule, outcome] += 1
                tally[kind, rule, outcome, "success"] += bool(result.success)

    columns = [(rule, outcome) for outcome in ("right", "wrong") for rule in rules]
    print("Successes among the right answers (under 1 px) and among the wrong ones (over 3 px):")
    print_table(
        ["Pictures", *(f"{outcome.capitalize()}, {rule}" for rule, outcome in columns)],
        [
            [kind, *(f"{tally[kind, *key, 'success']} of {tally[kind, *key]}" for key in columns)]
            for kind in KINDS
        ],
    )


if __name__ == "__main__":
    main()
