import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

from jaxdescent.image.convert import to_float, to_grey

GREY = np.random.default_rng(0).integers(0, 256, (6, 7), np.uint8)
FORMS = {
    "uint8": GREY,
    "one channel": GREY[..., None],
    "grey and alpha": np.dstack([GREY, np.full_like(GREY, 255)]),
    "rgb": np.dstack([GREY] * 3),
    "rgba": np.dstack([GREY] * 3 + [np.full_like(GREY, 255)]),
    "uint16": GREY.astype(np.uint16) * 257,
    "big-endian": (GREY.astype(np.uint16) * 257).astype(">u2"),
    "list": GREY.tolist(),
    "float": GREY / 255,
    "jax": jnp.asarray(GREY),
    "palette": Image.fromarray(GREY).convert("RGB").quantize(256),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_grey(form):
    grey = to_grey(FORMS[form])
    assert isinstance(grey, jax.Array if form == "jax" else np.ndarray)
    np.testing.assert_allclose(grey, GREY / 255, atol=1e-6)


def test_colour_is_weighted_as_by_pillow():
    colour = np.random.default_rng(1).integers(0, 256, (5, 5, 3), np.uint8)
    expected = np.asarray(Image.fromarray(colour).convert("L")) / 255
    np.testing.assert_allclose(jax.jit(to_grey)(colour), expected, atol=0.51 / 255)
    assert to_float(colour).shape == (5, 5, 3)


@pytest.mark.parametrize("shape", [(5,), (3, 20, 20), (0, 4), (2, 4, 4, 3)])
def test_bad_shapes_are_named(shape):
    with pytest.raises(ValueError, match="template must have shape"):
        to_grey(np.zeros(shape), "template")


def test_a_path_is_not_a_picture():
    with pytest.raises(TypeError, match="read_image"):
        to_grey("face.jpg")
