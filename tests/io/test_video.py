import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdescent.io import read_video, write_video


def frames(count=12, height=48, width=64):
    for index in range(count):
        frame = np.zeros((height, width, 3), np.uint8)
        frame[: height // 2, : width // 2] = (200, 5 * index, 30)
        yield frame


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".avi", ".webm"])
def test_round_trip(tmp_path, suffix):
    write_video(tmp_path / f"a{suffix}", frames(), fps=25)
    video = read_video(tmp_path / f"a{suffix}")
    assert video.fps == 25 and video.n_frames in (12, None)
    for _ in range(2):
        assert_allclose([f[8, 8] for f in video], [f[8, 8] for f in frames()], atol=10)


def test_grey_and_odd_sizes(tmp_path):
    write_video(tmp_path / "a.mp4", [np.full((33, 47), 0.5)] * 3, fps=30000 / 1001)
    video = read_video(tmp_path / "a.mp4", grey=True)
    assert video.fps == pytest.approx(29.97, abs=1e-3)
    assert_allclose(np.stack(list(video)), np.full((3, 34, 48), 128), atol=3)


@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ((0, 1, -1, 0), lambda frame: np.rot90(frame, -1)),
        ((0, -1, 1, 0), np.rot90),
        ((-1, 0, 0, -1), lambda frame: np.rot90(frame, 2)),
        ((-1, 0, 0, 1), np.fliplr),
        ((1, 0, 0, -1), np.flipud),
        ((0, 1, 1, 0), lambda frame: frame.swapaxes(0, 1)),
        ((0, -1, -1, 0), lambda frame: np.rot90(frame, 2).swapaxes(0, 1)),
    ],
)
def test_the_display_matrix_turns_and_mirrors(tmp_path, matrix, shown):
    path = tmp_path / "a.mp4"
    write_video(path, frames(2))
    stored, data = list(read_video(path)), bytearray(path.read_bytes())
    start, (a, b, c, d) = data.index(b"tkhd") + 44, (65536 * entry for entry in matrix)
    data[start : start + 20] = struct.pack(">5i", a, b, 0, c, d)
    path.write_bytes(data)
    assert_allclose(list(read_video(path)), [shown(frame) for frame in stored])


@pytest.mark.parametrize(
    "milliseconds", [range(0, 10_000, 500), [*range(0, 400, 40), *range(960, 10_000, 1000)]]
)
def test_the_rate_is_the_mean_and_not_the_declared_one(tmp_path, milliseconds):
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("mpeg4", 25, width=64, height=48)
        stream.codec_context.time_base = Fraction(1, 1000)
        for pixels, stamp in zip(frames(20), milliseconds, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels)
            frame.pts, frame.time_base = stamp, Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    assert read_video(tmp_path / "a.mkv").fps == pytest.approx(2, rel=0.01)


def test_a_title_in_a_legacy_encoding(tmp_path):
    path = tmp_path / "a.avi"
    write_video(path, frames())
    path.write_bytes(path.read_bytes().replace(b"Lavf", b"caf\xe9"))
    assert len(list(read_video(path))) == 12


def test_a_cut_video_is_not_taken_for_a_whole_one(tmp_path):
    path = tmp_path / "a.mp4"
    with av.open(str(path), "w", options={"movflags": "faststart"}) as container:
        stream = container.add_stream("mpeg4", 25, width=64, height=48)
        for frame in frames(40):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame)))
        container.mux(stream.encode())
    with av.open(str(path)) as container:
        middle = [packet.pos for packet in container.demux()][20]
    path.write_bytes(path.read_bytes()[:middle])
    with pytest.raises(ValueError, match="a.mp4.*cut short, after 20 of its 40"):
        list(read_video(path))


def test_unreadable_videos(tmp_path):
    with pytest.raises(FileNotFoundError, match="a.mp4"):
        read_video(tmp_path / "a.mp4")
    for name, content, message in [
        ("a.mp4", "hello", "not a video"),
        ("a.txt", "hello\n" * 500, "no video|not a video"),
        ("a.y4m", "YUV4MPEG2 W8000 H6000 F25:1\nFRAME\n", "past the limit"),
    ]:
        (tmp_path / name).write_text(content)
        with pytest.raises(ValueError, match=f"{name}: .*({message})"):
            read_video(tmp_path / name)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "a.mp4"
    path.write_text("old")
    with pytest.raises(ValueError, match="frame 12 is 64 × 32"):
        write_video(path, [*frames(), *frames(height=32)])
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_real_video(data_dir):
    video = read_video(data_dir / "faces" / "expressions.mp4", grey=True)
    assert [frame.shape for frame in video] == [(680, 450)] * 275
