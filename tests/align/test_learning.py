import jax
import numpy as np
import pytest

import jaxdescent as jd


@pytest.fixture(scope="module")
def learned(scene):
    return jd.align.learn(
        scene.template, key=jax.random.key(0), samples=4000, stages=5, retry=False
    )


def test_the_cascade_converges_from_further_away(scene, learned):
    rng, plain = np.random.default_rng(0), jd.align.prepare(scene.template, retry=False)
    truths = [scene.moved(rng, 16) for _ in range(40)]
    images = [0.8 * scene.image(truth) + 0.1 for truth in truths]

    def found(aligner):
        results = [aligner(image, scene.start) for image in images]
        right = [
            scene.error(r.matrix, truth) < 0.5 for r, truth in zip(results, truths, strict=True)
        ]
        assert all(good for good, r in zip(right, results, strict=True) if r.success)
        return sum(right)

    assert found(learned) >= max(30, found(plain) + 3)


def test_a_learned_aligner_is_the_same_after_saving(scene, learned, tmp_path):
    jd.save(tmp_path / "aligner.safetensors", learned)
    image = scene.image(scene.moved(np.random.default_rng(1), 10))
    loaded = jd.load(tmp_path / "aligner.safetensors")
    np.testing.assert_array_equal(
        loaded(image, scene.start).matrix, learned(image, scene.start).matrix
    )
    assert "learned=True" in repr(loaded)


def test_a_learned_batch_lowers_for_accelerators(learned):
    export = jax.export.export(
        jax.jit(jax.vmap(lambda i: learned(i).matrix)), platforms=["cuda", "tpu"]
    )
    assert "callback" not in export(np.zeros((3, 130, 160), np.float32)).mlir_module()


def test_what_cannot_be_learned_is_named(scene):
    with pytest.raises(ValueError, match="too little texture"):
        jd.align.learn(np.ones((30, 30)), key=jax.random.key(0))
    with pytest.raises(TypeError, match="key must be a JAX random key"):
        jd.align.learn(scene.template, key=0)
