import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.lowrank import factorize


def test_vmap_over_matrices_masks_and_keys_in_float32(draw):
    noisy, truths = map(np.stack, zip(*(draw(seed) for seed in range(5)), strict=True))
    masks, matrices = ~np.isnan(noisy), np.nan_to_num(noisy).astype(np.float32)
    matrices[2][masks[2]] = np.inf
    solve = jax.vmap(lambda matrix, mask, key: factorize(matrix, 2, mask=mask, key=key))
    fits, good = solve(matrices, masks, jax.random.split(jax.random.key(0), 5)), np.r_[0, 1, 3, 4]
    assert fits.status.tolist() == [0, 0, jd.Status.NON_FINITE, 0, 0]
    assert fits.left.dtype == np.float32
    assert (fits.agreeing[good] == 2).all()
    assert np.sqrt(np.mean((fits.completed - truths)[good] ** 2)) < 0.05
    with pytest.raises(ValueError, match="not a batch"):
        fits.undetermined()


def test_float32_says_when_rounding_has_swamped_it(draw):
    matrix, truth = draw(0)
    starts = np.stack([np.linalg.svd(truth)[0][:, :2]] * 2)
    # The rows that column 0 observes are all but dependent, so its coefficients are enormous.
    starts[1, ~np.isnan(matrix[:, 0]), 1] *= 1e-5
    # So loose a tolerance is met at once, at a point that float32 cannot judge.
    solve = jax.vmap(lambda start: factorize(np.float32(matrix), 2, init=start, tol=0.99))
    fits = solve(starts)
    assert fits.status.tolist() == [jd.Status.CONVERGED, jd.Status.STALLED]
    assert "float32 may be the cause" in fits.message


@pytest.mark.parametrize("ridge", [0.0, 0.3])
def test_gradients_match_differences_and_ignore_what_the_mask_hides(ridge, draw):
    matrix, truth = draw(1)
    mask, random = ~np.isnan(matrix), np.random.default_rng(0)
    mask[1:, 0], weights = False, random.uniform(0.5, 2, matrix.shape)
    start, probe = np.linalg.svd(truth)[0][:, :2], random.normal(size=matrix.shape)

    def score(matrix, weights):
        fit = factorize(matrix, 2, mask=mask, weights=weights, ridge=ridge, init=start, tol=1e-12)
        return jnp.sum(probe * fit.completed) + fit.rms

    evaluate = jax.jit(jax.value_and_grad(score, (0, 1)))
    _, gradients = evaluate(matrix, weights)
    assert not any(gradient[~mask].any() for gradient in gradients)
    np.testing.assert_array_equal(evaluate(np.where(mask, matrix, 7), weights)[1], gradients)
    nudge = 1e-5 * random.normal(size=(2, *matrix.shape))
    ends = [evaluate(matrix + s * nudge[0], weights + s * nudge[1])[0] for s in (1, -1)]
    assert np.vdot(np.stack(gradients), nudge) == pytest.approx(
        float(ends[0] - ends[1]) / 2, rel=1e-5
    )


def test_progress_is_refused_where_it_cannot_be_called():
    with pytest.raises(TypeError, match="progress cannot be called"):
        jax.jit(lambda: factorize(np.ones((2, 2)), 1, progress=print))()


def test_entry_points_lower_for_accelerators(draw, triple):
    matrix = draw(0)[0].astype(np.float32)
    cg = jd.LevenbergMarquardt(damping="textbook", linear_solver="cg")

    def everything(matrix, sparse):
        fit = factorize(matrix, 2)
        return (
            fit.coefficients(matrix),
            factorize(sparse, 2, shape=matrix.shape, method=cg).left,
            jd.lowrank.residual(fit.left, matrix),
            jd.lowrank.derivatives(fit.left, matrix, hessian="exact"),
            jd.lowrank.structure_from_motion(jax.random.key(0)).basis,
        )

    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(everything), platforms=("cuda", "tpu"))
        text = export(matrix, triple(matrix)).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text


ON_TWO_DEVICES = """
import jax, numpy as np, jaxdescent as jd
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
assert jax.device_count() == 2
mesh, matrix = jax.make_mesh((2,), ("d",)), np.load("matrix.npy")
rows, columns = np.nonzero(~np.isnan(matrix))
cg = jd.LevenbergMarquardt(damping="textbook", linear_solver="cg")
dense = jd.lowrank.factorize(matrix, 2, mesh=mesh)
sparse = jd.lowrank.factorize(
    (rows, columns, matrix[rows, columns]), 2, mesh=mesh, method=cg, init=dense.left + 0.05
)
assert dense.success and sparse.success and len(dense.right.devices()) == 2
np.savez("found.npz", left=dense.left, right=dense.right, completed=sparse.completed)
"""


def test_a_mesh_gives_the_result_of_one_device(draw, tmp_path):
    matrix, _ = draw(2)  # 31 columns, which two devices cannot share evenly
    np.save(tmp_path / "matrix.npy", matrix)
    environment = os.environ | {
        "XLA_FLAGS": "--xla_force_host_platform_device_count=2",
        "PYTHONPATH": str(Path(jd.__file__).parents[1]),
    }
    subprocess.run(
        [sys.executable, "-c", ON_TWO_DEVICES], env=environment, cwd=tmp_path, check=True
    )
    found, fit = np.load(tmp_path / "found.npz"), factorize(matrix, 2)
    for name in ("left", "right", "completed"):
        np.testing.assert_allclose(found[name], getattr(fit, name), atol=1e-6)
