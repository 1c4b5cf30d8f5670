"""Tracking the hand-held planar target of ViSP's `mire-2`, beside OpenCV's ECC."""

import itertools
import time

import cv2
import numpy as np

import jaxdescent as jd
from benchmarks.align.accuracy import PEERS
from benchmarks.common import data_dir, parser, print_table

HELD = 3  # pixels


def chained(peer, template, frames, start):
    """Each frame starts from the last answer, as in `jd.align.track`."""
    matrices = []
    for frame in frames:
        matrices.append(peer(template, frame, start))
        start = matrices[-1] if np.isfinite(matrices[-1]).all() else start
    return np.stack(matrices), np.isfinite(matrices).all(axis=(1, 2))


def ours(aligner, frames, start):
    result = jd.align.track(aligner, frames, start)
    return np.asarray(result.matrix), np.asarray(result.success)


def main():
    options = parser(__doc__).parse_args()
    folder = data_dir() / "footage" / "mire2"
    video = jd.io.read_video(folder / "mire2.mp4", grey=True)
    frames = list(itertools.islice(video, 20 if options.quick else None))
    dots = np.loadtxt(folder / "dots.csv", delimiter=",", skiprows=1)[:, 1:].reshape(-1, 4, 2)

    # The template is the target in the first frame, seen face on, with a margin round its dots.
    width, height, margin = 160, 120, 15
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * [width - 2 * margin, height - 2 * margin]
    corners = (corners + margin).astype(np.float32)
    start = cv2.getPerspectiveTransform(corners, dots[0].astype(np.float32))
    flags = cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR
    template = cv2.warpPerspective(frames[0], start, (width, height), flags=flags)

    aligner = jd.align.prepare(template, warp="homography")
    begin = time.perf_counter()
    aligner(frames[0], start)
    print(f"The first call took {time.perf_counter() - begin:.1f} s.")
    trackers = {"jd.align.track": lambda some: ours(aligner, some, start)}
    for name, peer in PEERS.items():
        trackers[name] = lambda some, peer=peer: chained(peer, template, some, start)

    rows = []
    for name, tracker in trackers.items():
        errors, successes, seconds = {}, {}, {}
        for stride in (1, 5):
            begin = time.perf_counter()
            matrices, successes[stride] = tracker(frames[::stride])
            seconds[stride] = time.perf_counter() - begin
            placed = np.c_[corners, np.ones(4)] @ matrices.swapaxes(1, 2)
            gaps = placed[..., :2] / placed[..., 2:] - dots[: len(frames) : stride]
            errors[stride] = np.linalg.norm(gaps, axis=2).mean(axis=1)
        held = {stride: error < HELD for stride, error in errors.items()}
        rows.append(
            [
                name,
                *(f"{one.sum()} of {len(one)}" for one in held.values()),
                f"{np.median(errors[1][held[1]]):.2f}",
                sum(np.sum(successes[stride] & ~held[stride]) for stride in held),
                f"{1e3 * seconds[1] / len(frames):.2f}",
            ]
        )
    header = [
        "Frames held",
        "Of every fifth",
        "Median error (px)",
        "Lost unawares",
        "ms a frame",
    ]
    print_table(["Tracker", *header], rows)


if __name__ == "__main__":
    main()
