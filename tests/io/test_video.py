import struct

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


def test_a_phone_video_is_turned_upright(tmp_path):
    path = tmp_path / "a.mp4"
    write_video(path, frames())
    data = bytearray(path.read_bytes())
    matrix = data.index(b"tkhd") + 44
    data[matrix : matrix + 20] = struct.pack(">5i", 0, 65536, 0, -65536, 0)  # 90° clockwise
    path.write_bytes(data)
    frame = next(iter(read_video(path)))
    assert frame.shape == (64, 48, 3)
    assert frame[8, 40, 0] > 180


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
