import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from PIL import Image

from jaxdescent.image.convert import as_picture, to_float, to_grey

GREY = np.random.default_rng(0).integers(0, 256, (6, 7), np.uint8)
FORMS = {
    "uint8": GREY,
    "one channel": GREY[..., None],
    "grey and alpha": np.dstack([GREY, np.full_like(GREY, 255)]),
    "rgb": np.dstack([GREY] * 3),
    "rgba": np.dstack([GREY] * 3 + [np.full_like(GREY, 255)]),
    "uint16": GREY.astype(np.uint16) * 257,
    "big-endian": (GREY.astype(np.uint16) * 257).astype(">u2"),
    "big-endian float": (GREY / 255).astype(">f4"),
    "nothing masked": np.ma.masked_array(GREY),
    "int64": GREY.astype(np.int64),
    "table": pd.DataFrame(GREY),
    "nullable table": pd.DataFrame(GREY / 255).astype("Float64"),
    "nullable integers": pd.DataFrame(GREY).astype("UInt8"),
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


@pytest.mark.parametrize("form", ["uint8", "big-endian", "rgb", "float", "int64"])
def test_masked_pixels_are_missing_and_the_rest_keep_their_scale(form):
    picture = np.ma.masked_array(FORMS[form])
    picture[2, 3] = np.ma.masked
    expected = GREY / 255
    expected[2, 3] = np.nan
    np.testing.assert_allclose(to_grey(picture), expected, atol=1e-6)


def test_only_a_picture_that_32_bits_would_ruin_is_refused():
    spot = 20 + 1e-9 * np.random.default_rng(0).random((100, 100))
    spot[1, 1] = 60
    with jax.enable_x64(False):
        for ruined in (1e9 + GREY / 255, 1e-50 * GREY, 2**32 * GREY.astype(np.int64)):
            with pytest.raises(ValueError, match="frame .*x64"):
                as_picture(ruined, "frame")
        for harmless in (spot, 1e-17 * GREY, np.full((4, 4), 0.1), np.full((4, 4), np.nan)):
            assert np.shares_memory(as_picture(harmless), harmless)
