"""`jaxdescent align`: stabilise a video or a TIFF stack."""

import argparse
import itertools
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent import align, io
from jaxdescent.align.resampling import INTERPOLATIONS
from jaxdescent.align.warps import PARAMETERS
from jaxdescent.cli.messages import counted, progress_bar, say
from jaxdescent.cli.overwriting import check_outputs
from jaxdescent.core.problems.losses import Tukey
from jaxdescent.core.solver.status import Status
from jaxdescent.image.convert import to_grey
from jaxdescent.io.files import replacing
from jaxdescent.io.video import Video, video_codec

_COLUMNS = ["frame", "success", "status", "score", *(f"m{i}{j}" for i in "012" for j in "012")]


def add_commands(subparsers: Any) -> None:
    summary = "stabilise a video or a TIFF stack, and write each frame's warp"
    parser = subparsers.add_parser("align", help=summary, description=summary)
    add = parser.add_argument
    add("input", metavar="INPUT", type=Path, help="a video, or a multi-page TIFF")
    add("-o", "--output", type=Path, help="the aligned frames; a .tif keeps their bit depth")
    add("--matrices", metavar="CSV", type=Path, help="the warps; by default they are printed")
    add("--warp", choices=PARAMETERS, default="euclidean", help="default: %(default)s")
    add(
        "--reference",
        metavar="N",
        type=_frame_number,
        default=0,
        help="the frame to align to, from 0; or 'previous', for a scene that changes",
    )
    add(
        "--box",
        metavar=("X0", "Y0", "X1", "Y1"),
        type=int,
        nargs=4,
        help="the part of the reference to hold still; by default all of it",
    )
    add("--robust", action="store_true", help="discount whatever moves on its own")
    add("--min-score", type=float, help="accept just the frames that score this much")
    add("--interpolation", choices=INTERPOLATIONS, default="linear", help="default: %(default)s")
    add("--force", action="store_true", help="replace existing output files")
    parser.set_defaults(run=_run)


def _frame_number(text: str) -> int | None:
    if text != "previous" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a frame's number or 'previous', not {text!r}")
    return None if text == "previous" else int(text)


class _Warp(NamedTuple):
    matrix: np.ndarray  # from the reference's pixels; after a failure, the last one that was found
    status: Status
    score: float


def _run(options: argparse.Namespace) -> None:
    video = io.read_video(options.input)
    _check_options(options)
    reference = next(itertools.islice(video, options.reference or 0, None), None)
    if reference is None:
        raise ValueError(f"{options.input} has no frame {options.reference}; they count from 0")
    warps: list[_Warp] = []
    damage: list[ValueError] = []

    def aligned() -> Iterator[np.ndarray]:
        for frame, warp in _follow(_until_damaged(video, damage), reference, options):
            warps.append(warp)
            if options.output and not np.array_equal(warp.matrix, np.eye(3)):
                frame = align.warp(
                    frame, warp.matrix, reference.shape, interpolation=options.interpolation
                )
            yield np.asarray(frame)

    # float32 holds every value of a narrower type exactly.
    with jax.enable_x64(np.result_type(reference.dtype, np.float32) != np.float32):
        if options.output:
            io.write_video(options.output, aligned(), video.fps)
        else:
            deque(aligned(), maxlen=0)
    _write_matrices(options.matrices, warps)
    if damage:
        raise ValueError(f"{damage[0]}; the first {len(warps):,} were aligned and written")
    _report(warps)


def _check_options(options: argparse.Namespace) -> None:
    if options.box and options.reference is None:
        raise ValueError("--box marks a part of one frame, so --reference cannot be 'previous'")
    if options.min_score is not None and not -1 <= options.min_score <= 1:
        raise ValueError(f"--min-score must lie from -1 to 1, not {options.min_score}")
    if options.matrices and options.matrices.suffix.lower() != ".csv":
        raise ValueError(f"{options.matrices}: --matrices must name a .csv file")
    if options.output and options.output.suffix.lower() == ".csv":
        raise ValueError(f"{options.output}: -o is for the frames; for a CSV file use --matrices")
    if options.output:
        video_codec(options.output)
    outputs = [path for path in (options.output, options.matrices) if path]
    check_outputs(outputs, [options.input], options.force)


def _until_damaged(video: Video, damage: list[ValueError]) -> Iterator[np.ndarray]:
    try:
        yield from progress_bar(iter(video), "frames", video.n_frames)
    except ValueError as error:
        damage.append(error)


def _follow(
    frames: Iterable[np.ndarray], reference: np.ndarray, options: argparse.Namespace
) -> Iterator[tuple[np.ndarray, _Warp]]:
    """Each frame with its warp, found from that of the last frame that was a success."""
    height, width = reference.shape[:2]
    left, top, right, bottom = options.box or (0, 0, width - 1, height - 1)
    if options.box and not (0 <= left < right <= width and 0 <= top < bottom <= height):
        raise ValueError(
            f"--box must be corners X0 Y0 X1 Y1 within the {width} × {height} frame, with "
            f"X0 < X1 and Y0 < Y1, not {' '.join(map(str, options.box))}"
        )

    def prepared(frame: np.ndarray) -> align.Aligner:
        return align.prepare(
            to_grey(frame)[top : bottom + 1, left : right + 1],
            warp=options.warp,
            loss=Tukey(3.0) if options.robust else None,
            min_score=options.min_score,
        )

    aligner, matrix = prepared(reference), np.eye(3)
    start = corner = np.array([[1.0, 0, left], [0, 1, top], [0, 0, 1]])
    for index, frame in enumerate(frames):
        if index == (options.reference or 0):
            start, matrix = corner, np.eye(3)
            yield frame, _Warp(matrix, Status.CONVERGED, 1.0)
            continue
        result = jax.device_get(aligner(frame, start))
        if result.success and options.reference is None:
            aligner, matrix = prepared(frame), result.matrix.astype(float) @ matrix
        elif result.success:
            start = result.matrix.astype(float)
            matrix = start @ np.linalg.inv(corner)
        yield frame, _Warp(matrix / matrix[2, 2], Status(int(result.status)), float(result.score))


def _write_matrices(path: Path | None, warps: list[_Warp]) -> None:
    rows = [_COLUMNS]
    for index, (matrix, status, score) in enumerate(warps):
        success = status == Status.CONVERGED
        entries = [f"{entry + 0:.8g}" if success else "" for entry in matrix.ravel()]
        rows.append([str(index), str(int(success)), status.name, f"{score:.4f}", *entries])
    text = "".join(",".join(row) + "\n" for row in rows)
    if path is None:
        print(text, end="")
    else:
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="ascii")


def _report(warps: list[_Warp]) -> None:
    failures = Counter(warp.status.name for warp in warps if warp.status != Status.CONVERGED)
    summary = f"Aligned {len(warps) - failures.total():,} of {counted(len(warps), 'frame')}."
    if failures:
        causes = ", ".join(f"{count:,} {name}" for name, count in failures.most_common())
        summary += (
            f" The rest ({causes}) keep the last warp that was found; "
            "try --robust, --box, another --warp, or --reference previous."
        )
    if failures and failures.total() >= len(warps) - 1:
        raise ValueError(summary)
    say(summary)
