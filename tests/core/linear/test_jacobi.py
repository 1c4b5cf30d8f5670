import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxdescent.core.linear import jacobi

RNG = np.random.default_rng(0)


def test_singular_values_match_lapack_down_to_rounding():
    left, right = (np.linalg.qr(RNG.normal(size=(200, m, 5)))[0] for m in (30, 5))
    sigma = 10 ** -np.sort(RNG.uniform(0, 18, (200, 5)) * (np.arange(5) > 0))
    matrices = (right * sigma[:, None]) @ left.swapaxes(1, 2)
    rows, rotation = jax.vmap(jacobi.orthogonalize)(matrices)
    assert_allclose(-np.sort(-np.linalg.norm(rows, axis=2)), sigma, rtol=1e-12, atol=2e-15)
    assert_allclose(rotation.swapaxes(1, 2) @ rows, matrices, atol=1e-14)


def test_eigenvalues_of_indefinite_matrices():
    matrices = RNG.normal(size=(100, 4, 4))
    matrices += matrices.swapaxes(1, 2)
    matrices[0], matrices[1] = np.fliplr(np.eye(4)), 0  # eigenvalues that differ only in sign
    values, vectors = jax.vmap(jacobi.eigh)(matrices)
    assert_allclose(np.sort(values), np.linalg.eigvalsh(matrices), atol=1e-13)
    assert_allclose(matrices @ vectors, vectors * values[:, None], atol=1e-12)
