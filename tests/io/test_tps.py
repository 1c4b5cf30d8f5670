import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from jaxdescent.io import read_annotations, write_annotations

NAN = np.nan
TPS = """LM=3
10.50000 9.00000
30. 0.
-1.00000 -1.00000
CURVES=1
POINTS=2
1 2
3 4
IMAGE=a.png
ID=0
SCALE=0.012500
LM=0
IMAGE=not yet.png
LM=3
5.25 29
NA NA
7 8
CURVES=1
POINTS=2
5 6
7 9
IMAGE=bé.png
ID=1
COMMENT=left wing, LM=3
"""
# The photos are 20 and 30 pixels high.
SHAPES = np.array([[[10.5, 10], [30, 19], [NAN, NAN]], [[5.25, 0], [NAN, NAN], [7, 21]]])


@pytest.fixture
def photos(tmp_path):
    for name, height in (("a.png", 20), ("bé.png", 30)):
        Image.new("L", (40, height)).save(tmp_path / name)
    return [tmp_path / "a.png", tmp_path / "bé.png"]


def read(photos, content, name="wings.tps", **options):
    path = photos[0].parent / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_annotations(path, **options)


def assert_is_the_data(data, photos):
    assert_array_equal(data.shapes, SHAPES)
    assert list(data.images.paths) == photos
    assert_array_equal(data.scales, [0.0125, NAN])


def test_however_saved(photos, saved):
    assert_is_the_data(read(photos, saved(TPS)), photos)


@pytest.mark.parametrize(
    "text",
    [
        TPS.replace(".png", "").replace(".", ","),
        TPS.replace(" ", "\t"),
        TPS.replace(" ", ","),
        TPS.replace(" ", ";").replace("\n", ";\n"),
        TPS.replace("=", " = ").lower(),
        TPS.replace("-1.00000", "-999").replace("NA", "9999"),
        TPS.replace("IMAGE=a", "IMAGE=C:\\Users\\me\\a").replace("IMAGE=b", "IMAGE=..\\old\\b"),
        TPS.replace("IMAGE=a.png\nID=0", "ID=a"),
        TPS.replace("ID=0", "OUTLINES=1\nPOINTS=2\n1 1\n2 2\nRADII=2\n5 6"),
        "Wings of 2024\n" + TPS,
    ],
)
def test_dialects(photos, text):
    assert_is_the_data(read(photos, text), photos)


def test_under_any_name_and_as_a_folder(photos):
    assert_is_the_data(read(photos, TPS, "wings.txt"), photos)
    read(photos, TPS, "WINGS.TPS")
    assert_is_the_data(read_annotations(photos[0].parent), photos)


def test_curves_are_appended_on_request(photos):
    data = read(photos, TPS, group="curves")
    assert_array_equal(data.shapes[:, 3:], [[[1, 17], [3, 15]], [[5, 23], [7, 20]]])
    assert_array_equal(data[1:].scales, [NAN])


def test_height_is_that_of_the_photo_as_it_is_read(photos):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("L", (40, 20)).save(photos[0].with_name("c.jpg"), exif=exif)
    assert_array_equal(read(photos, "LM=1\n3 4\nIMAGE=c.jpg").shapes, [[[3, 35]]])
    assert_array_equal(read(photos, "LM=1\n3 4\nIMAGE=c.jpg", exif=False).shapes, [[[3, 15]]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TPS.replace("30. 0.\n", ""), "line 1: LM=3, but 2 points"),
        (TPS.replace("30. 0.", "30. 0.\n1 1"), "line 1: LM=3, but 4 points"),
        (TPS.replace("30. 0.", "3o 0"), "line 3: '3o' is not a number"),
        (TPS.replace("LM=0\n", ""), "line 12: a second IMAGE="),
        (TPS.replace("LM=3\n5.25", "5.25"), "line 14: points without"),
        (TPS.replace("IMAGE=a.png\n", ""), "line 1: .* no IMAGE="),
        (TPS.replace("0.012500", "fine"), "line 11, SCALE: 'fine' is not"),
        ("LM3=1\n1 2 3", "line 1: 3-D"),
        ("LM=many", "line 1: LM= needs a number"),
        ("LM=0\nCURVES=1\nPOINTS=1\n1 2\nIMAGE=a.png", "set the option group to curves"),
    ],
    ids=lambda value: ascii(value[-24:]),
)
def test_errors(photos, text, message):
    with pytest.raises(ValueError, match=f"wings.tps.*{message}"):
        read(photos, text)


def test_a_missing_photo_is_named_with_the_remedy(photos):
    photos[1].unlink()
    with pytest.raises(FileNotFoundError, match="line 14: .*bé.png is missing.*option images"):
        read(photos, TPS)


def test_written_as_tpsdig_writes(photos):
    path = photos[0].with_name("out.tps")
    write_annotations(path, photos, SHAPES, scales=[0.0125, NAN])
    assert path.read_text("utf-8").startswith(
        "LM=3\n10.50000 9.00000\n30.00000 0.00000\n-1.00000 -1.00000\n"
        "IMAGE=a.png\nID=0\nSCALE=0.0125\nLM=3\n"
    )
    assert_is_the_data(read_annotations(path), photos)


def test_real_wings_match_their_pts_files(data_dir):
    folder = data_dir / "objects" / "fly_wings"
    tps, pts = read_annotations(folder / "tps-example.tps"), read_annotations(folder)
    assert tps.images.paths == pts.images.paths and len(tps) == 58
    assert_allclose(tps.shapes, pts.shapes)
