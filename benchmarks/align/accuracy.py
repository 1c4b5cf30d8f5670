"""Image alignment beside OpenCV's ECC: how often it converges, how fast, and on real pairs."""

import dataclasses
import time
from functools import partial

import cv2
import jax
import numpy as np

import jaxdescent as jd
from benchmarks.align import trials
from benchmarks.common import data_dir, parser, print_table, timed


def ecc(tol, smoothing, multiscale=False, steps=50):
    """OpenCV's aligner as a function (template, image, start) -> matrix, NaN if it gives up."""

    def align(template, image, start):
        motion = cv2.MOTION_AFFINE if len(start) == 2 else cv2.MOTION_HOMOGRAPHY
        criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, steps, tol)
        start = start.astype(np.float32)
        try:
            if not multiscale:
                return cv2.findTransformECC(
                    template, image, start, motion, criteria, None, smoothing
                )[1]
            options = cv2.ECCParameters()
            options.motionType, options.criteria, options.gaussFiltSize = (
                motion,
                criteria,
                smoothing,
            )
            return cv2.findTransformECCMultiScale(template, image, start, options)[1]
        except cv2.error:
            return np.full_like(start, np.nan)

    return align


# Each at a tight tolerance, and at the quickest settings that we found to converge as often.
PEERS = {
    "ECC": ecc(1e-6, 5, steps=100),
    "ECC, tuned": ecc(1e-3, 11),
    "ECCMultiScale": ecc(1e-6, 5, multiscale=True),
    "ECCMultiScale, tuned": ecc(1e-3, 5, multiscale=True),
}


def each(align, images):
    return np.stack([align(image) for image in images])


def with_peer(peer, template):
    return lambda image: peer(template, image, trials.START[:2])


def with_aligner(aligner):
    return lambda image: np.asarray(aligner(image, trials.START).matrix)


def convergence(photo, offsets, count, quick):
    template, rng = photo[trials.REGION].copy(), np.random.default_rng(0)
    hidden = [
        trials.occluded(photo, 0.3, scenery, rng) for scenery in [trials.scenery()] * (count // 2)
    ]
    cases = {
        f"σ = {s}": trials.warp_trials([photo] * count, s * offsets[:count]) for s in (10, 15, 20)
    }
    for sigma in (5, 10):
        cases[f"30% hidden, σ = {sigma}"] = trials.warp_trials(
            hidden, sigma * offsets[: len(hidden)]
        )

    aligners = {"default": jd.align.prepare(template)}
    start = time.perf_counter()
    aligners["learned"] = jd.align.learn(
        template, key=jax.random.key(0), **({"samples": 2000} if quick else {})
    )
    print(f"Learning took {time.perf_counter() - start:.1f} s, compiling included.")
    aligners["robust"] = jd.align.prepare(template, loss=jd.Tukey(3.0))
    if not quick:
        for name in ("default", "learned"):
            aligners[f"{name}, retry=False"] = dataclasses.replace(aligners[name], retry=False)

    rows = []
    for name, peer in PEERS.items():
        found = [
            trials.point_errors(each(with_peer(peer, template), i), t) for i, t in cases.values()
        ]
        rows.append([name, *map(share, found), median(found[0]), ""])
    for name, aligner in aligners.items():
        found, wrong = [], 0
        for images, targets in cases.values():
            results = [aligner(image, trials.START) for image in images]
            found.append(trials.point_errors([result.matrix for result in results], targets))
            wrong += np.sum(np.array([result.success for result in results]) & (found[-1] > 3))
        rows.append([name, *map(share, found), median(found[0]), wrong])
    print(f"Converged, of {count} trials ({len(hidden)} with occlusion):")
    print_table(["Aligner", *cases, "Median error (px)", "Successes over 3 px off"], rows)


def share(errors):
    return f"{100 * np.mean(errors < 1):.1f}%"


def median(errors):
    return f"{np.median(errors[errors < 1]):.3f}"


def speed(photo, offsets, count, repeats):
    template = photo[trials.REGION].copy()
    images, _ = trials.warp_trials([photo] * count, 10 * offsets[:count])
    aligner, preparing = timed(jd.align.prepare, template)
    batch = jax.jit(jax.vmap(lambda image: aligner(image, trials.START)))
    runs = {name: partial(each, with_peer(peer, template), images) for name, peer in PEERS.items()}
    runs["default, alone"] = lambda: each(with_aligner(aligner), images)
    runs["default, in a batch"] = lambda: batch(images)
    first = [
        timed(*call, repeats=1)[1] for call in ((aligner, images[0], trials.START), (batch, images))
    ]

    # Taking turns spreads any drift of the machine over all of them.
    rounds = [[timed(run, repeats=1)[1] / count for run in runs.values()] for _ in range(repeats)]
    times = dict(zip(runs, np.min(rounds, axis=0), strict=True))
    alone, batched = times["default, alone"], times["default, in a batch"]
    rows = [
        [
            name,
            f"{1e3 * spent:.2f}",
            *(f"{spent / ours:.1f}×" if name in PEERS else "" for ours in (alone, batched)),
        ]
        for name, spent in times.items()
    ]
    print(f"Mean time at σ = 10, over {count} images, best of {repeats}:")
    print_table(["Aligner", "ms an image", "Ours alone is faster by", "In a batch"], rows)
    print(
        f"prepare {1e3 * preparing:.1f} ms; first call {first[0]:.1f} s, "
        f"first batch {first[1]:.1f} s; {np.mean(batch(images).steps):.1f} steps an image."
    )


def step_time(photo, steps=500):
    """One full-size step of a precomputed algorithm, from a solve that never settles."""
    # Past a gain of 2 every step of PO is over twice too long, so it swings about the answer.
    aligner = jd.align.prepare(photo[trials.REGION], algorithm="po", levels=1, max_steps=steps)
    images, _ = trials.warp_trials([2.1 * photo], np.ones((1, 3, 2)))
    result, spent = timed(aligner, images[0], trials.START, repeats=10)
    print(
        f"A full-size step: {1e6 * spent / (result.steps + 1):.0f} µs, over {result.steps} steps.\n"
    )


def real_pairs(starts, others):
    """The middle of each first photo, found in the others from corners that are 10 px off."""
    rng, rows, errors = np.random.default_rng(0), [], []
    peers = {name: PEERS[name] for name in ("ECC", "ECCMultiScale")}
    height, width = 300, 400
    corners = np.array(
        [[[0, 0], [width - 1, 0], [width - 1, height - 1], [0, height - 1]]], np.float32
    )
    for scene in ("leuven", "bikes", "graf"):
        folder = data_dir() / "align" / "oxford" / scene
        first = cv2.imread(str(folder / "img1.png"), cv2.IMREAD_GRAYSCALE)
        top, left = (first.shape[0] - height) // 2, (first.shape[1] - width) // 2
        template = first[top : top + height, left : left + width].copy()
        aligner = jd.align.prepare(template, warp="homography")
        for other in others:
            image = cv2.imread(str(folder / f"img{other}.png"), cv2.IMREAD_GRAYSCALE)
            truth = np.loadtxt(folder / f"H1to{other}p") @ [[1, 0, left], [0, 1, top], [0, 0, 1]]
            target, found, successes = cv2.perspectiveTransform(corners, truth), [], 0
            for angles in rng.uniform(0, 2 * np.pi, (starts, 4)):
                moved = target + 10 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
                start = cv2.getPerspectiveTransform(corners, moved.astype(np.float32))
                result = aligner(image, start)
                successes += bool(result.success)
                matrices = [
                    result.matrix,
                    *(peer(template, image, start) for peer in peers.values()),
                ]
                found.append([corner_error(matrix, corners, target) for matrix in matrices])
            errors.append(np.median(found, axis=0))
            rows.append(
                [
                    f"{scene} 1 to {other}",
                    *(f"{e:.3f}" for e in errors[-1]),
                    f"{successes}/{starts}",
                ]
            )
    rows.append(["median", *(f"{e:.3f}" for e in np.median(errors, axis=0)), ""])
    print(f"Mean corner error in pixels, the median of {starts} starts:")
    print_table(["Pair", "default", *peers, "Reported success"], rows)


def corner_error(matrix, corners, target):
    matrix = np.asarray(matrix, float)
    if not np.isfinite(matrix).all():
        return np.inf
    return np.linalg.norm(cv2.perspectiveTransform(corners, matrix) - target, axis=-1).mean()


def main():
    flags = parser(__doc__)
    flags.add_argument("--trials", type=int, default=500, help="trials for each rate")
    flags.add_argument("--only", choices=["speed", "convergence", "pairs"], help="run one part")
    options = flags.parse_args()
    photo, offsets = trials.takeo()
    count = 10 if options.quick else min(options.trials, len(offsets))
    if options.only in (None, "speed"):
        speed(photo, offsets, min(count, 200), 1 if options.quick else 3)
        if not options.quick:
            step_time(photo)
    if options.only in (None, "convergence"):
        convergence(photo, offsets, count, options.quick)
    if options.only in (None, "pairs"):
        real_pairs(*((1, [2]) if options.quick else (3, range(2, 7))))


if __name__ == "__main__":
    main()
