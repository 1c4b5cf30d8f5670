import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from jaxdescent.io import read_image, read_video, tiff, write_video

RANDOM = np.random.default_rng(0)
RGB = RANDOM.integers(0, 65536, (7, 9, 3), dtype=np.uint16)
STACK = RANDOM.integers(0, 65536, (5, 7, 9), dtype=np.uint16)
GREY = STACK[0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (GREY / np.float32(7), {"byteorder": ">", "compression": "deflate"}),
        (GREY / np.float32(7), {"compression": "deflate", "predictor": True}),
        (GREY / 7e30, {}),
        (GREY.astype(np.int16), {"bigtiff": True}),
        (GREY.astype(np.int32) - 9**9, {"tile": (16, 16)}),
        (RGB, {"compression": "lzw"}),
        (RGB, {"planarconfig": "separate", "photometric": "rgb"}),
    ],
)
def test_values_and_type_are_kept(path, pixels, options):
    planar = "planarconfig" in options
    tifffile.imwrite(path, np.moveaxis(pixels, 2, 0) if planar else pixels, **options)
    assert_array_equal(read_image(path), pixels, strict=True)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(path, orientation):
    image = Image.fromarray(GREY)
    image.getexif()[274] = orientation
    tifffile.imwrite(path, GREY, extratags=[(274, "H", 1, orientation)])
    assert_array_equal(read_image(path, exif=False), GREY)
    assert_array_equal(read_image(path), ImageOps.exif_transpose(image))


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        *((mode, {}) for mode in ("P", "RGBA", "LA", "CMYK", "YCbCr")),
        ("1", {"compression": "group4"}),
        ("RGB", {"compression": "jpeg"}),
        ("YCbCr", {"compression": "jpeg"}),
    ],
)
def test_colours_are_those_that_pillow_shows(path, mode, options):
    image = Image.fromarray((RGB >> 8).astype(np.uint8))
    image.putalpha(Image.fromarray((GREY >> 8).astype(np.uint8)))
    image = (image if mode.endswith("A") else image.convert("RGB")).convert(mode)
    image.save(path, **options)
    with Image.open(path) as stored:
        shown = (stored if options else image).convert("RGBA")
    shown = np.array(Image.alpha_composite(Image.new("RGBA", image.size, "white"), shown))
    found = np.atleast_3d(read_image(path))
    assert found.dtype == np.uint8
    assert_allclose(found, shown[..., : found.shape[2]].astype(int), atol=2)


def test_white_may_be_zero(path):
    tifffile.imwrite(path, GREY, photometric="miniswhite")
    assert_array_equal(read_image(path), 65535 - GREY)


@pytest.mark.parametrize(
    "options",
    [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"truncate": True}, {"ome": True}],
)
def test_a_stack_is_a_video_and_no_image(path, options):
    tifffile.imwrite(path, STACK, **options)
    video = read_video(path)
    assert video.n_frames == 5
    assert_array_equal(np.stack(list(video)), STACK, strict=True)
    with pytest.raises(ValueError, match="a.tif: 5 pictures .* read_video"):
        read_image(path)


def test_a_thumbnail_is_no_page(path):
    with tifffile.TiffWriter(path) as writer:
        writer.write(GREY[::2, ::2], subfiletype=1)
        writer.write(GREY)
    assert_array_equal(read_image(path), GREY)


def test_imagej_gives_the_rate_and_the_axes(path):
    tifffile.imwrite(path, STACK, imagej=True, metadata={"axes": "TYX", "finterval": 0.25})
    assert read_video(path).fps == 4
    for kind in ("imagej", "ome"):
        tifffile.imwrite(path, np.stack([STACK] * 2, 1), metadata={"axes": "TCYX"}, **{kind: True})
        with pytest.raises(ValueError, match="a hyperstack of 5 frames × 2 channels"):
            read_video(path)


def test_a_cut_stack_is_not_taken_for_a_whole_one(path):
    with tifffile.TiffWriter(path) as writer:
        for page in STACK:
            writer.write(page, metadata=None)
    whole = path.read_bytes()
    for length in range(4, len(whole), 23):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="a.tif"):
            list(read_video(path))


@pytest.mark.parametrize(
    "frames",
    [STACK, STACK[:3].astype(">f4"), STACK[:1].astype(np.int16), np.stack([RGB, RGB // 2])],
)
def test_a_stack_is_written_at_its_own_depth(path, frames):
    write_video(path, iter(frames), fps=0.001)
    assert_array_equal(tifffile.imread(path).reshape(frames.shape), frames)
    video = read_video(path)
    assert video.fps == 0.001
    assert_array_equal(np.stack(list(video)), frames.astype(frames.dtype.name), strict=True)


def test_colour_pages_as_grey(path):
    write_video(path, [RGB])
    (frame,) = read_video(path, grey=True)
    assert frame.dtype == np.uint16
    assert_allclose(frame, RGB @ [0.299, 0.587, 0.114], atol=0.501)


def test_a_long_stack_becomes_a_bigtiff(path, monkeypatch):
    monkeypatch.setattr(tiff, "_CLASSIC_BYTES", 2000)
    write_video(path, iter(STACK))
    with tifffile.TiffFile(path) as file:
        assert file.is_bigtiff
        assert_array_equal(file.asarray(), STACK)
    assert list(path.parent.iterdir()) == [path]


def test_pages_must_be_alike(path):
    with pytest.raises(ValueError, match="frame 1 is 9 × 7 grey float64, where the first is"):
        write_video(path, [GREY, GREY / 2])
    assert not list(path.parent.iterdir())


def test_real_stack(data_dir):
    path = data_dir / "footage" / "pc12_stack" / "pc12-unreg.tif"
    assert_array_equal(np.stack(list(read_video(path))), tifffile.imread(path), strict=True)
