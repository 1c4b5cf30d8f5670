"""Video files, streamed a frame at a time."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Shaped, UInt8

from jaxdescent.io.files import PathLike, check_file, replacing
from jaxdescent.io.images import to_bytes
from jaxdescent.runtime.extras import require

MAX_FRAME_PIXELS = 40_000_000
VIDEO_CODECS = {
    ".mp4": "h264",
    ".mov": "h264",
    ".mkv": "h264",
    ".avi": "mpeg4",
    ".webm": "libvpx-vp9",
}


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

    def __iter__(self) -> Iterator[UInt8[np.ndarray, "height width *rgb"]]:
        av = require("av", "vision", "Reading video")
        with _open(self.path) as (container, stream):
            count, seconds = 0, 0.0
            try:
                for frame in container.decode(stream):
                    _check_size(self.path, frame.width, frame.height)
                    pixels = frame.to_ndarray(format="gray" if self.grey else "rgb24")
                    # Phones store frames as the sensor saw them, with the turn beside them.
                    yield np.ascontiguousarray(np.rot90(pixels, round(frame.rotation / 90)))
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


def read_video(path: PathLike, *, grey: bool = False) -> Video:
    """Open a video, to loop over its upright frames in constant memory.

    Args:
        path: a file in any format that FFmpeg reads, with frames of at most 40 megapixels.
        grey: whether frames are (H, W), which is faster, instead of (H, W, 3) RGB.

    Returns:
        An iterable of uint8 frames, with the attributes `fps` and `n_frames`.
    """
    path = Path(path)
    with _open(path) as (_, stream):
        rate = stream.average_rate or stream.guessed_rate or 30
        return Video(path, grey, float(rate), stream.frames or None)


@contextmanager
def _open(path: Path) -> Iterator[tuple[Any, Any]]:
    av = require("av", "vision", "Reading video")
    check_file(path)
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
        path: an `.mp4`, `.mov`, `.mkv`, `.avi` or `.webm` file, replaced once all is written.
        frames: grey or RGB images of one size. Players need even sizes, so an odd one has its
            last row or column repeated.
        fps: frames a second.
    """
    av = require("av", "vision", "Writing video")
    path = Path(path)
    codec = video_codec(path)
    if not 0.01 <= fps <= 10_000:
        raise ValueError(f"fps must be between 0.01 and 10,000, not {fps}")
    images = map(to_bytes, frames)
    if (first := next(images, None)) is None:
        raise ValueError("frames is empty")
    height, width = first.shape[:2]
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
            for index, image in enumerate(itertools.chain([first], images)):
                if image.shape[:2] != (height, width):
                    raise ValueError(
                        f"frame {index} is {image.shape[1]} × {image.shape[0]}, "
                        f"where the first is {width} × {height}"
                    )
                pixels = np.pad(image, padding[: image.ndim], mode="edge")
                frame = av.VideoFrame.from_ndarray(pixels, "gray" if image.ndim == 2 else "rgb24")
                container.mux(stream.encode(frame))
            container.mux(stream.encode())
    except av.FFmpegError as error:
        raise OSError(f"{path}: the video could not be written ({error.strerror})") from None
