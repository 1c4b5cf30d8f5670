"""Video files and TIFF stacks, streamed a frame at a time."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Shaped, UInt8

from jaxdescent.image.convert import to_grey
from jaxdescent.io.files import PathLike, check_file, replacing
from jaxdescent.io.pixels import as_frame, in_type, to_bytes, turn_of, turned
from jaxdescent.io.tiff import TIFF_SUFFIXES, is_tiff, open_stack, write_stack
from jaxdescent.runtime.extras import require

MAX_FRAME_PIXELS = 40_000_000
_DEFAULT_FPS = 30.0
VIDEO_CODECS = {
    ".mp4": "h264",
    ".mov": "h264",
    ".mkv": "h264",
    ".avi": "mpeg4",
    ".webm": "libvpx-vp9",
} | dict.fromkeys(TIFF_SUFFIXES, "tiff")


@dataclass(frozen=True)
class Video:
    """The frames of a video file. Each loop over it decodes the file from the start.

    Attributes:
        fps: the mean number of frames a second.
        n_frames: the number of frames that the file declares, or None if it does not.
    """

    path: Path
    grey: bool
    fps: float
    n_frames: int | None

    def __iter__(self) -> Iterator[Shaped[np.ndarray, "height width *rgb"]]:
        check_file(self.path)
        return self._pages() if is_tiff(self.path) else self._frames()

    def _pages(self) -> Iterator[Shaped[np.ndarray, "height width *rgb"]]:
        with open_stack(self.path) as stack:
            for page in _alike(map(stack.picture, range(stack.count)), f"{self.path}: page"):
                if self.grey and page.ndim == 3:
                    page = in_type(np.asarray(to_grey(page.astype(np.float64))), page.dtype)
                yield turned(page, *turn_of(stack.orientation))

    def _frames(self) -> Iterator[UInt8[np.ndarray, "height width *rgb"]]:
        av = require("av", "vision", "Reading video")
        with _open(self.path) as (container, stream):
            count, seconds, turns = 0, 0.0, {}
            try:
                for frame in container.decode(stream):
                    _check_size(self.path, frame.width, frame.height)
                    pixels = frame.to_ndarray(format="gray" if self.grey else "rgb24")
                    # Asked once, as a frame whose side data was read lingers until a collection.
                    if frame.rotation not in turns:
                        turns[frame.rotation] = _display_turn(frame)
                    yield turned(pixels, *turns[frame.rotation])
                    count, seconds = count + 1, frame.time or 0.0
            except av.FFmpegError as error:
                raise ValueError(
                    f"{self.path}, frame {count}: a damaged video ({error.strerror})"
                ) from None
            # A trimmed file may declare frames that it hides, but then its duration is right.
            duration = float((stream.duration or 0) * stream.time_base)
            if count == 0 or (count < stream.frames and seconds + 3 / self.fps < duration):
                raise ValueError(
                    f"{self.path}: the video is cut short, after {count} of its "
                    f"{stream.frames or 'unknown number of'} frames"
                )


def _display_turn(frame: Any) -> tuple[bool, bool, bool]:
    """Phones store frames as the sensor saw them, with a matrix that turns or mirrors them."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return False, False, False
    # A stored (x, y) is shown at (ax + cy, bx + dy).
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    return (True, b < 0, c < 0) if abs(b) > abs(a) else (False, d < 0, a < 0)


def read_video(path: PathLike, *, grey: bool = False) -> Video:
    """Open a video, to loop over its upright frames in constant memory.

    Args:
        path: a file in any format that FFmpeg reads, with frames of at most 40 megapixels, or a
            TIFF stack.
        grey: whether frames are (H, W), which is faster, instead of (H, W, 3) RGB.

    Returns:
        An iterable of uint8 frames, with the attributes `fps` and `n_frames`. The pages of a TIFF
        keep their own type, and grey ones stay (H, W).
    """
    path = Path(path)
    check_file(path)
    if is_tiff(path):
        with open_stack(path) as stack:
            if len(axes := stack.axes()) > 1:
                sizes = " × ".join(f"{size} {name}" for name, size in axes.items())
                raise ValueError(
                    f"{path}: a hyperstack of {sizes}, whose pages are not one sequence; save one "
                    "channel or slice on its own, or read it with tifffile.imread"
                )
            return Video(path, grey, stack.fps or _DEFAULT_FPS, stack.count)
    with _open(path) as (container, stream):
        fps = float(stream.average_rate or stream.guessed_rate or _DEFAULT_FPS)
        # Without a table of frames, the declared rate is only what the camera aimed for.
        if not stream.frames and (mean := _mean_rate(container, stream)):
            fps = fps if abs(mean / fps - 1) < 0.01 else mean
        return Video(path, grey, fps, stream.frames or None)


def _mean_rate(container: Any, stream: Any) -> float | None:
    """Frames a second by the timestamps, which takes a pass over the file but no decoding."""
    av = require("av", "vision", "Reading video")
    stamps = []
    with suppress(av.FFmpegError):  # Damage is reported when the frames are read.
        for packet in container.demux(stream):
            if packet.pts is not None and packet.size:
                stamps.append((packet.pts, packet.duration or 0))
    if len(stamps) < 2 or not stream.time_base:
        return None
    gaps = np.diff(sorted(start for start, _ in stamps))
    # How long the last frame lasts is often just the declared rate, which even gaps overrule.
    last = max(stamps)[1] if np.ptp(gaps) > 1 else 0
    seconds = float(gaps.sum() + (last or gaps.mean())) * float(stream.time_base)
    return len(stamps) / seconds if seconds > 0 else None


@contextmanager
def _open(path: Path) -> Iterator[tuple[Any, Any]]:
    av = require("av", "vision", "Reading video")
    # Before version 19, PyAV refuses a file whose title is not UTF-8.
    lenient = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        # An absolute path is never taken for a URL, and a playlist may name only files.
        container = av.open(str(path.absolute()), options={"protocol_whitelist": "file"}, **lenient)
    except av.FFmpegError as error:
        raise ValueError(f"{path}: not a video, or a damaged one ({error.strerror})") from None
    with container:
        stream = container.streams.best("video")
        # FFmpeg would render a text file as a video of its letters.
        if stream is None or stream.codec_context is None or container.format.name == "tty":
            raise ValueError(f"{path}: the file holds no video that can be decoded")
        _check_size(path, stream.codec_context.width, stream.codec_context.height)
        yield container, stream


def _check_size(path: Path, width: int, height: int) -> None:
    if width * height > MAX_FRAME_PIXELS:
        raise ValueError(
            f"{path}: frames of {width} × {height} are past the limit of "
            f"{MAX_FRAME_PIXELS // 10**6} megapixels"
        )


def video_codec(path: Path) -> str:
    if path.suffix.lower() not in VIDEO_CODECS:
        raise ValueError(f"{path}: a video's name must end in one of {', '.join(VIDEO_CODECS)}")
    return VIDEO_CODECS[path.suffix.lower()]


def write_video(
    path: PathLike, frames: Iterable[Shaped[ArrayLike, "height width *channels"]], fps: float = 30
) -> None:
    """Encode frames as they arrive.

    Args:
        path: an `.mp4`, `.mov`, `.mkv`, `.avi`, `.webm` or `.tif` file, replaced once all is
            written. A TIFF keeps the frames' own type and size, and loses nothing.
        frames: grey or RGB images of one size. Players need even sizes, so in a video an odd one
            has its last row or column repeated.
        fps: frames a second.
    """
    path = Path(path)
    codec = video_codec(path)
    if not (0 < fps < np.inf if codec == "tiff" else 0.01 <= fps <= 10_000):
        raise ValueError(f"fps must be between 0.01 and 10,000, not {fps}")
    images = (as_frame(frame, f"frames[{index}]") for index, frame in enumerate(frames))
    if (first := next(images, None)) is None:
        raise ValueError("frames is empty")
    images = _alike(itertools.chain([first], images), "frame", exactly=codec == "tiff")
    if codec == "tiff":
        write_stack(path, images, float(fps))
    else:
        _encode(path, codec, map(to_bytes, images), first.shape[:2], float(fps))


def _alike(frames: Iterable[np.ndarray], noun: str, exactly: bool = True) -> Iterator[np.ndarray]:
    """`frames`, checked to have one size, and if `exactly`, the same channels and type."""
    expected = None
    for index, frame in enumerate(frames):
        found = f"{frame.shape[1]} × {frame.shape[0]}"
        found += f" {'RGB' if frame.ndim == 3 else 'grey'} {frame.dtype}" if exactly else ""
        if found != (expected := expected or found):
            raise ValueError(f"{noun} {index} is {found}, where the first is {expected}")
        yield frame


def _encode(
    path: Path, codec: str, images: Iterable[np.ndarray], size: tuple[int, ...], fps: float
) -> None:
    av = require("av", "vision", "Writing video")
    height, width = size
    padding = ((0, height % 2), (0, width % 2), (0, 0))
    options = {"crf": "20", "preset": "veryfast"} if codec == "h264" else {}
    try:
        with replacing(path) as temporary, av.open(str(temporary.absolute()), "w") as container:
            stream = container.add_stream(codec, Fraction(fps).limit_denominator(1001), options)
            encoder = stream.codec_context
            encoder.height, encoder.width = height + height % 2, width + width % 2
            encoder.pix_fmt = "yuv420p"
            if codec != "h264":
                encoder.bit_rate = int(0.4 * height * width * fps)
            for image in images:
                pixels = np.pad(image, padding[: image.ndim], mode="edge")
                frame = av.VideoFrame.from_ndarray(pixels, "gray" if image.ndim == 2 else "rgb24")
                container.mux(stream.encode(frame))
            container.mux(stream.encode())
    except av.FFmpegError as error:
        raise OSError(f"{path}: the video could not be written ({error.strerror})") from None
