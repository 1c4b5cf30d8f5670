import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd

Y, X = np.mgrid[:26, :26]


def picture(shift):
    x, y = X - shift[0], Y - shift[1]
    return jnp.sin(x / 3) * jnp.cos(y / 4) + jnp.sin((x + 2 * y) / 6)


def test_derivatives_reach_the_image_and_the_template():
    def measures(shifts):
        template = picture(shifts[:2])[5:20, 5:20]
        aligner = jd.align.prepare(template, warp="translation", tol=1e-9)
        result = aligner(1.5 * picture(shifts[2:]) + 0.01 * np.cos(X * Y), [[1, 0, 5], [0, 1, 5]])
        return jnp.array([result.matrix[0, 2], result.appearance[0], result.score])

    @jax.jit
    def found(shifts):
        values, pull = jax.vjp(measures, shifts)
        return values.sum(), values[0], pull(jnp.ones(3))[0]

    at, step = jnp.array([0.1, 0.2, 1.4, -0.3]), 1e-5
    _, shift, gradient = found(at)
    assert shift.dtype == np.float64 and shift == pytest.approx(6.3, abs=0.02)
    differences = [(found(at + h)[0] - found(at - h)[0]) / (2 * step) for h in step * np.eye(4)]
    np.testing.assert_allclose(gradient, differences, atol=1e-4)


def test_small_templates_can_be_mapped_over():
    shifts = np.random.default_rng(0).uniform(-1.5, 1.5, (20, 2))
    templates = jax.vmap(picture)(shifts)[:, 5:20, 5:20]

    def find(template):
        return jd.align.prepare(template, warp="translation")(
            picture([0, 0]), [[1, 0, 5], [0, 1, 5]]
        )

    results = jax.jit(jax.vmap(find))(templates)
    assert results.success.all()
    np.testing.assert_allclose(results.matrix[:, :2, 2], 5 - shifts, atol=0.03)


def test_a_robust_batch_lowers_for_accelerators(scene):
    aligner = jd.align.prepare(scene.template, algorithm="rnic-sc", warp="homography")
    export = jax.export.export(
        jax.jit(jax.vmap(lambda *a: aligner(*a).matrix)), platforms=["cuda", "tpu"]
    )
    text = export(np.zeros((3, 130, 160), np.uint8), np.zeros((3, 3, 3), np.float32)).mlir_module()
    assert "callback" not in text and "lapack" not in text
