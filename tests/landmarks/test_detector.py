import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from skimage.data import astronaut

from jaxdescent.io import read_annotations
from jaxdescent.landmarks.detector import detect_faces

PORTRAIT = astronaut()[:256, 96:416]
FACE_CENTRE = np.array([128, 116])


def centre(box):
    return (box[:2] + box[2:]) / 2


def test_every_kind_of_image_gives_the_same_face():
    grey = np.asarray(Image.fromarray(PORTRAIT).convert("L"))
    box = detect_faces(grey)[0]
    assert_allclose(centre(box), FACE_CENTRE, atol=10)
    assert 80 < box[2] - box[0] < 125
    for image in (grey / 255, grey * np.uint16(257), np.dstack([grey] * 3)):
        assert_allclose(detect_faces(image)[0], box, atol=1)


@pytest.mark.parametrize("degrees", [-25, 25])
def test_a_tilted_face_off_centre_in_a_large_photo(degrees):
    image = Image.fromarray(PORTRAIT).rotate(degrees, center=FACE_CENTRE.tolist())
    box = detect_faces(np.asarray(image.resize((1600, 1280))))[0]
    assert_allclose(centre(box) / 5, FACE_CENTRE, atol=10)


def test_several_faces_and_min_size():
    image = np.zeros((256, 480, 3), np.uint8)
    image[:, :320], image[:128, 320:] = PORTRAIT, PORTRAIT[::2, ::2]
    boxes = detect_faces(image)
    assert_allclose([centre(box) for box in boxes[:2]], [FACE_CENTRE, [384, 58]], atol=10)
    assert (detect_faces(image, min_size=75)[:, 0] < 320).all()
    with pytest.raises(ValueError, match="min_size"):
        detect_faces(image, min_size=5)


@pytest.mark.parametrize("image", [np.zeros((90, 120)), np.ones((5, 5)), np.full((50, 50), np.nan)])
def test_no_face(image):
    assert detect_faces(image).shape == (0, 4)


def test_recall_on_real_photos(data_dir):
    data = read_annotations(data_dir / "faces" / "lfpw_train")[:20]
    found = 0
    for image, box in zip(data.images, data.boxes, strict=True):
        offsets = [np.abs(centre(b) - centre(box)).max() for b in detect_faces(image)[:1]]
        found += any(offset < 0.25 * (box[2] - box[0]) for offset in offsets)
    assert found >= 18
