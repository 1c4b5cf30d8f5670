import jax
import numpy as np
import pytest
import scipy.io

from jaxdescent.lowrank import factorize


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly():
    """Not here: these matrices need optimised code."""


def test_a_large_thin_matrix_is_recovered_without_its_hessian(draw):
    matrix, truth = draw(7, shape=(1700, 1600), noise=0.0, seen=0.02)
    matrix[5], matrix[1:, 9] = np.nan, np.nan
    fit = factorize(matrix, 2)
    assert fit.success
    free = fit.undetermined()
    assert free[5].all()
    assert free.sum() < 2 * 1700
    assert np.abs(fit.completed - truth)[~free].max() < 1e-5


def test_the_best_known_optimum_of_the_dinosaur_with_float32_in_and_out(data_dir):
    matrix = scipy.io.loadmat(data_dir / "lowrank" / "dino_trimmed.mat")["M"]
    with jax.enable_x64(False):
        fit = factorize(matrix, 4)
    assert fit.success
    assert fit.left.dtype == fit.rms.dtype == np.float32
    assert fit.rms == pytest.approx(1.084673, abs=2e-6)
