"""What is written reads back, and replaces a file as writing in place would."""

import os
import stat

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from jaxdescent import io
from jaxdescent.io.files import replacing

NAMES = ["a.csv", "a.tps", "CollectedData_me.csv", "a.pts"]
PHOTO = np.zeros((20, 30), np.uint8)


def round_trip(folder, name, shape, **options):
    io.write_image(folder / "a.png", PHOTO)
    if name.endswith("pts"):
        io.write_points(folder / name, shape)
    else:
        io.write_annotations(folder / name, [folder / "a.png"], [shape], **options)
    return io.read_annotations(folder / name)


@pytest.mark.parametrize("name", NAMES)
def test_points_that_look_like_placeholders(tmp_path, name):
    # The last three are (0, 0), (-1, -1) and (99, 99) when y counts from the bottom.
    shape = [[0, 0], [-1, -1], [-2, -2], [1e-9, -1e-9], [np.nan] * 2, [0, 19], [-1, 20], [99, -80]]
    assert_allclose(round_trip(tmp_path, name, shape).shapes[0], shape, atol=1e-8)


@pytest.mark.parametrize("shape", [[[10, 20], [50, 20]], [[0, 0]], [[3, 4], [3, 9]]])
def test_shapes_without_area_and_their_boxes(tmp_path, shape):
    first = round_trip(tmp_path, "a.csv", shape)
    again = round_trip(tmp_path, "a.csv", shape, boxes=first.boxes)
    assert_array_equal(again.shapes, [shape])
    assert_array_equal(again.boxes, first.boxes)


@given(
    st.sampled_from(NAMES),
    arrays(float, st.tuples(st.integers(1, 4), st.just(2)), elements=st.floats(-9e5, 9e5)),
)
def test_any_shape_reads_back(tmp_path_factory, name, shape):
    data = round_trip(tmp_path_factory.mktemp("written"), name, shape)
    assert_allclose(data.shapes[0], shape, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        *((name, np.ma.masked_equal([[1, 2], [9999, 9999]], 9999)) for name in NAMES),
        *((name, np.array([[1, 2], [np.nan, 5]], ">f4")) for name in NAMES),
        ("a.pts", pd.DataFrame({"x": [1, None], "y": [2, None]}, dtype="Float64")),
    ],
)
def test_any_container_of_points(tmp_path, name, shape):
    assert_array_equal(round_trip(tmp_path, name, shape).shapes, [[[1, 2], [np.nan] * 2]])


def test_any_container_of_pixels(tmp_path):
    grey = np.arange(12, dtype=np.uint8).reshape(3, 4)
    masked = np.ma.masked_equal(np.where(grey, grey * np.uint16(257), 9999).astype("u2"), 9999)
    for image in (
        masked,
        (grey * np.uint16(257)).astype(">u2"),
        jnp.asarray(grey),
        pd.DataFrame(grey),
    ):
        io.write_image(tmp_path / "a.png", image)
        assert_array_equal(io.read_image(tmp_path / "a.png"), grey)
    assert not io.draw_points(PHOTO, np.ma.masked_equal([[5, 5]], 5)).any()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.csv", {"shapes": [[[2e6, 0]]]}, "shapes has values past the limit"),
        ("a.csv", {"boxes": [[5, 5, 1, 9]]}, r"boxes\[0\] must be corners"),
        ("a.csv", {"format": "deeplabcut", "names": ["a", "b"]}, "names must be 1 different"),
        ("a.csv", {"format": "tps"}, "must end in .tps"),
        ("a.csv", {"format": "dlc"}, "format must be one of"),
        ("a.tps", {"scales": -1}, "scales must be one positive"),
        ("a.xml", {}, "writes .csv and .tps"),
    ],
)
def test_what_would_not_read_back_is_refused(tmp_path, name, options, message):
    with pytest.raises(ValueError, match=message):
        io.write_annotations(tmp_path / name, ["a.png"], **({"shapes": [[[1, 2]]]} | options))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        (".csv", lambda path: io.write_annotations(path, ["a.png"], [[[1, 2]]])),
        (".pts", lambda path: io.write_points(path, [[1, 2]])),
        (".png", lambda path: io.write_image(path, PHOTO)),
        (".tif", lambda path: io.write_video(path, [PHOTO])),
        (".mp4", lambda path: io.write_video(path, [PHOTO])),
    ],
)
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_mode_and_link_are_kept(tmp_path, suffix, write, mode):
    target, link = tmp_path / "target", tmp_path / f"link{suffix}"
    target.write_bytes(b"old")
    target.chmod(mode)
    link.symlink_to("target")
    write(link)
    assert link.is_symlink() and target.read_bytes() != b"old"
    assert stat.S_IMODE(target.stat().st_mode) == mode
    assert sorted(tmp_path.iterdir()) == [link, target]


def test_a_new_file_has_the_usual_mode_and_a_private_one_is_never_exposed(tmp_path):
    (tmp_path / "usual").touch()
    io.write_points(tmp_path / "a.pts", [[1, 2]])
    assert (tmp_path / "a.pts").stat().st_mode == (tmp_path / "usual").stat().st_mode
    (tmp_path / "a.pts").chmod(0o600)
    with replacing(tmp_path / "a.pts") as temporary:
        assert stat.S_IMODE(temporary.stat().st_mode) == 0o600


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "a.pts")
    with pytest.raises(ValueError, match="not an ordinary file"):
        io.write_points(tmp_path / "a.pts", [[1, 2]])
