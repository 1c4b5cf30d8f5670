import jax
import numpy as np
import pytest

import jaxdescent as jd

Y, X = np.mgrid[:30, :30]
IMAGE = np.sin(X / 4) * np.cos(Y / 5) + np.sin((X + 2 * Y) / 9)
TEMPLATE = IMAGE[6:22, 5:25]
TRUTH = np.array([[1.0, 0, 5], [0, 1, 6], [0, 0, 1]])


def test_newton_finds_the_warp_by_the_exact_hessian():
    residual = jd.align.Residual(TEMPLATE, warp="similarity")
    truth = residual.parameters(TRUTH)
    start = truth + np.array([0.4, -0.3, 0.2, 0.15])
    solution = jd.least_squares(residual, start, IMAGE, method=jd.Newton())
    assert solution.success
    np.testing.assert_allclose(residual.matrix(solution.x), TRUTH, atol=1e-6)

    gradient = jax.jit(jax.grad(lambda p: (residual(p, IMAGE) ** 2).sum() / 2))
    differences = [(gradient(start + h) - gradient(start - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jd.hessian(residual, start, IMAGE), differences, atol=1e-5)


def test_matrices_mask_and_stride():
    mask = np.arange(320).reshape(16, 20) >= 20
    residual = jd.align.Residual(TEMPLATE, warp="homography", mask=mask, stride=2)
    matrix = np.array([[1.1, 0.1, 3], [-0.05, 0.9, 4], [0.002, -0.001, 1]])
    np.testing.assert_allclose(residual.matrix(residual.parameters(matrix)), matrix, atol=1e-12)
    values = jax.jit(lambda p: residual(p, IMAGE))(np.zeros(8))
    np.testing.assert_allclose(
        values, ((IMAGE[:16, :20] - TEMPLATE) * mask)[::2, ::2].ravel(), atol=1e-12
    )
    with pytest.raises(ValueError, match=r"parameters must have shape \(8,\)"):
        residual(matrix, IMAGE)
