import json
import os
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import safetensors
import safetensors.numpy
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.io import models

SAVED = Path(__file__).parent / "saved"
ROOTS = np.concatenate([np.linspace(-2, -1, 30), np.linspace(1, 2, 30)])


def residual(x, cube):
    return x**3 - cube


def side(x, update, features):
    return (update[0] > 0).astype(int)


def fit(**options):
    return jd.sdm.fit(residual, 0 * ROOTS, ROOTS, ROOTS**3, **options)


@pytest.fixture
def path(tmp_path):
    jd.save(tmp_path / "model.safetensors", fit())
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bias": True, "validation": (0 * ROOTS, ROOTS, ROOTS**3)},
        {"partition": jd.sdm.Regions(side, 2)},
        {"partition": jd.sdm.PrincipalSigns(1, 1), "select": "hint"},
    ],
)
def test_a_cascade_comes_back_whole(tmp_path, options):
    model = jd.Chain(fit(**options), jd.LevenbergMarquardt(hessian="exact"))
    jd.save(tmp_path / "m", model)
    chex.assert_trees_all_equal(jd.load(str(tmp_path / "m")), model, strict=True)


def test_the_saved_methods_open():
    geodesic = jd.LevenbergMarquardt(damping="nielsen", geodesic=True)
    assert jd.load(SAVED / "methods_v1.safetensors") == jd.Chain(jd.Dogleg(), geodesic)


def test_float64_survives_a_session_without_it(path, tmp_path):
    with jax.enable_x64(False):
        cascade = jd.load(path)
        assert_allclose(jd.least_squares(residual, 0.0, 1.5**3, method=cascade).x, 1.5, atol=0.01)
        jd.save(tmp_path / "again", cascade)
    chex.assert_trees_all_equal(jd.load(tmp_path / "again"), jd.load(path))


def test_a_function_is_asked_for_by_name(tmp_path):
    jd.save(tmp_path / "m", fit(partition=jd.sdm.Regions(side, 2), select="hint"))
    with pytest.raises(ValueError, match=r"jd.load\(path, function=...\)"):
        jd.load(tmp_path / "m")
    method = jd.load(tmp_path / "m", function=side).with_hint(-1.5)
    assert_allclose(jd.least_squares(residual, 0.0, -(1.5**3), method=method).x, -1.5, atol=0.01)


@pytest.mark.parametrize("name", ["cascade", "global_chain", "hinted"])
def test_files_of_format_1_still_load(name):
    method = jd.load(SAVED / f"sdm_{name}_v1.safetensors")
    expected = json.loads((SAVED / "sdm_v1.json").read_text())[name]
    if name == "hinted":
        method = method.with_hint(-1.4)
    solution = jd.least_squares(residual, 0.0, -(1.5**3), method=method)
    assert solution.success
    assert_allclose(solution.x, expected, rtol=1e-7)


def rewrite(path, **changes):
    with safetensors.safe_open(path, "numpy") as file:
        header = file.metadata() | changes
    arrays = safetensors.numpy.load_file(path)
    header["checksum"] = models._checksum(header["model"], arrays)
    safetensors.numpy.save_file(arrays, path, header)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-3] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "error", "cause"),
    [
        (Path.unlink, FileNotFoundError, "no such file"),
        (lambda p: os.truncate(p, p.stat().st_size // 2), ValueError, "cut short"),
        (lambda p: os.truncate(p, p.stat().st_size - 1), ValueError, "cut short"),
        (lambda p: os.truncate(p, 0), ValueError, "empty"),
        (lambda p: rewrite(p, format_version="2"), ValueError, "format version 2.*upgrade"),
        (flip_a_bit, ValueError, "checksum"),
        (
            lambda p: safetensors.numpy.save_file({"w": np.ones(1)}, p),
            ValueError,
            "not a jaxdescent",
        ),
        (lambda p: rewrite(p, model="[1"), ValueError, "damaged description"),
        (lambda p: rewrite(p, model='{"kind": "os.system", "fields": {}}'), ValueError, "not know"),
        (lambda p: rewrite(p, model='{"kind": "sdm.Cascade", "fields": {}}'), ValueError, "lacks"),
    ],
)
def test_an_unreadable_file_is_named_with_its_cause(path, spoil, error, cause):
    spoil(path)
    with pytest.raises(error, match=f"model.safetensors.*{cause}"):
        jd.load(path)


def test_a_save_that_is_cut_off_leaves_the_old_file(path, monkeypatch):
    def half_then_fail(file, contents):
        with file.open("wb") as opened:
            opened.write(contents[: len(contents) // 2])
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", half_then_fail)
    with pytest.raises(KeyboardInterrupt):
        jd.save(path, fit(stages=1))
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("model", [{"w": jnp.ones(1)}, jd.Chain(jd.Optax(optax.sgd(1.0)))])
def test_what_cannot_be_saved_is_refused(tmp_path, model):
    with pytest.raises(TypeError, match="model"):
        jd.save(tmp_path / "m", model)
    assert not list(tmp_path.iterdir())
