"""An aligner that the first release saved must go on working."""

from pathlib import Path

import numpy as np

import jaxdescent as jd


def picture(right=0.0, down=0.0):
    y, x = np.mgrid[:48, :48] - np.array([down, right])[:, None, None]
    return np.float32(np.sin(x / 4) * np.cos(y / 5) + np.sin((x + 2 * y) / 9))


def test_a_saved_learned_aligner_finds_its_template():
    # Learned from picture()[12:36, 12:36], for translation, with a robust loss.
    aligner = jd.load(Path(__file__).parent / "saved" / "align_learned_v1.safetensors")
    result = aligner(0.5 * picture(4.5, -3.25) + 0.2, [[1, 0, 12], [0, 1, 12]])
    assert result.success and result.steps <= 10
    np.testing.assert_allclose(result.matrix[:2, 2], [16.5, 8.75], atol=0.03)
    np.testing.assert_allclose(result.appearance, [0.5, 0.2], atol=0.02)
