import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from jaxdescent.cli.main import main
from jaxdescent.image.convert import to_grey
from jaxdescent.io import draw_points, read_annotations, read_image, write_image

GREY = np.random.default_rng(0).integers(0, 256, (6, 8), dtype=np.uint8)


@pytest.mark.parametrize(
    ("name", "image"),
    [
        *(("a.png", Image.fromarray(GREY).convert(m)) for m in ("L", "LA", "RGB", "RGBA", "P")),
        *((f"a.{end}", Image.fromarray(GREY * np.uint16(257))) for end in ("png", "pgm", "tif")),
        ("a.tif", Image.fromarray(GREY / np.float32(255))),
        ("a.tif", Image.fromarray(GREY).convert("CMYK")),
        ("a.tif", Image.frombytes("I;16B", (8, 6), (GREY * np.uint16(257)).astype(">u2").data)),
        ("a.bmp", Image.fromarray(GREY)),
    ],
)
def test_one_picture_in_every_kind_of_file(tmp_path, name, image):
    image.save(tmp_path / name)
    assert_allclose(to_grey(read_image(tmp_path / name)), GREY / 255, atol=1e-6)


def test_sixteen_bits_are_kept(tmp_path):
    pixels = np.arange(48, dtype=np.uint16).reshape(6, 8) + 1000
    Image.fromarray(pixels).save(tmp_path / "a.png")
    assert_array_equal(read_image(tmp_path / "a.png"), pixels, strict=True)


def test_palette_and_transparency(tmp_path):
    image = Image.frombytes("P", (2, 1), b"\0\1")
    image.putpalette([200, 10, 20, 0, 0, 0])
    image.save(tmp_path / "a.png", transparency=1)
    assert read_image(tmp_path / "a.png").tolist() == [[[200, 10, 20], [255, 255, 255]]]


@pytest.fixture
def turned(tmp_path):
    """Stored 40 wide and 20 high, bright at the top left, and to be turned clockwise."""
    pixels = np.zeros((20, 40), np.uint8)
    pixels[:8, :8] = 255
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(pixels).save(tmp_path / "a.jpg", exif=exif)
    return tmp_path / "a.jpg"


def test_exif_orientation(turned):
    upright, stored = read_image(turned), read_image(turned, exif=False)
    assert upright.shape == (40, 20)
    assert upright[3, 16] > 240 and stored[3, 3] > 240
    assert_array_equal(upright, np.rot90(stored, -1))


def test_flaws_in_exif_do_not_cost_the_photo(tmp_path):
    entries = struct.pack("<HHIHH", 0x0112, 3, 1, 6, 0) + struct.pack("<HHI4s", 0x011A, 2, 3, b"72")
    exif = b"Exif\0\0II*\0\x08\0\0\0\x02\0" + entries + bytes(4)  # XResolution is text
    Image.fromarray(GREY).save(tmp_path / "a.jpg", exif=exif)
    stored = read_image(tmp_path / "a.jpg", exif=False)
    assert_array_equal(read_image(tmp_path / "a.jpg"), np.rot90(stored, -1))
    for junk in (b"junk", b"Exif\0\0MM\0*\xff", exif[:19]):
        Image.fromarray(GREY).save(tmp_path / "a.png", exif=junk)
        assert_array_equal(read_image(tmp_path / "a.png"), GREY)


def test_an_animation_is_no_photo_but_a_jpeg_with_a_preview_is(tmp_path):
    first, second = Image.fromarray(GREY), Image.fromarray(255 - GREY)
    first.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[second])
    assert read_image(tmp_path / "a.jpg").shape == GREY.shape
    first.save(tmp_path / "a.gif", save_all=True, append_images=[second])
    with pytest.raises(ValueError, match="a.gif: 2 pictures"):
        read_image(tmp_path / "a.gif")


def test_points_and_image_share_a_frame(turned):
    def read(x, y, size, **options):
        image = {"id": 1, "file_name": "a.jpg", **size}
        document = {"images": [image], "annotations": [{"image_id": 1, "keypoints": [x, y, 2]}]}
        turned.with_suffix(".json").write_text(json.dumps(document))
        return read_annotations(turned.parent, **options).images[0][y, x]

    assert read(16, 3, {}) > 240
    assert read(3, 3, {}, exif=False) > 240
    assert read(16, 3, {"width": 20, "height": 40}) > 240
    assert read(3, 3, {"width": 40, "height": 20}) > 240
    with pytest.raises(ValueError, match="a.jpg: the image is 20 × 40.* 80 × 40"):
        read(3, 3, {"width": 80, "height": 40})


def test_unreadable_images(tmp_path):
    path = tmp_path / "a.png"
    with pytest.raises(FileNotFoundError, match="a.png"):
        read_image(path)
    write_image(path, GREY)
    whole = path.read_bytes()
    cases = [(whole[:60], "a damaged image"), (b"hello", "not an image")]
    for side in (11_000, 60_000):
        header = b"IHDR" + struct.pack(">II", side, side) + whole[24:29]
        content = whole[:12] + header + struct.pack(">I", zlib.crc32(header)) + whole[33:]
        cases.append((content, "the image is past the limit"))
    for content, message in cases:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"a.png: {message}"):
            read_image(path)


@pytest.mark.parametrize("image", [GREY, GREY[..., None], GREY / 255, GREY * np.uint16(257)])
def test_write_image(tmp_path, image):
    write_image(tmp_path / "new" / "a.png", image)
    assert_array_equal(read_image(tmp_path / "new" / "a.png"), GREY)


def test_draw_points():
    image = np.zeros((30, 40), np.uint8)
    drawn = draw_points(image, [[30, 10], [np.nan, np.nan], [1e30, -5]], [2, 3, 12, 20])
    assert drawn[10, 30].tolist() == drawn[3, 7].tolist() == [0, 255, 0]
    assert_allclose(np.argwhere(drawn[:, 20:, 1]).mean(axis=0), [10, 10])
    assert not drawn[10, 7].any() and not image.any()


def test_a_folder_with_a_flawed_photo_is_predicted_whole(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png", exif=b"junk")
    Image.fromarray(GREY).save(tmp_path / "b.png")
    model, output = Path(__file__).parent / "saved" / "landmarks_v1.safetensors", tmp_path / "a.csv"
    arguments = [model, tmp_path, "--box", 0, 0, 7, 5, "--output", output]
    assert not main(["landmarks", "predict", *map(str, arguments)])
    assert [path.name for path in read_annotations(output).images.paths] == ["a.png", "b.png"]
