"""Each algorithm against its equations, and the findings of Baker, Gross and Matthews.

The two share a module, and shapes, so that each algorithm is compiled once.
"""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import jaxdescent as jd
from jaxdescent.align.algorithms import ALGORITHMS

pytest.importorskip("cv2")
trials = pytest.importorskip("benchmarks.align.trials")
experiments = pytest.importorskip("benchmarks.papers.lucas_kanade_experiments")

Y, X = (axis.ravel() for axis in np.mgrid[:100, :100])
BLOCK = Y // 5 * 20 + X // 5


def descent(along_x, along_y):
    return np.stack([g.ravel() * c for g in (along_x, along_y) for c in (X, Y, 1)], axis=1)


def textbook(name, template, basis, image, steps):
    """The paper's equations in NumPy, for an affine warp and one unit appearance image."""
    warp, amount, t, a = (
        trials.START.astype(float),
        np.zeros(1),
        template.ravel(),
        basis.reshape(-1, 1),
    )
    robust = "irls" in name or name.startswith("r")

    def sample(picture):
        x, y, _ = warp @ [X, Y, np.ones_like(X)]
        return scipy.ndimage.map_coordinates(picture, [y, x], order=1)

    def solve(columns, error):
        shares = np.bincount(BLOCK, weights)[BLOCK] / 25 if name.endswith("-sc") else weights
        shares = np.ones_like(weights) if name == "rpo-h" else shares
        return np.linalg.solve(columns.T * shares @ columns, columns.T @ (weights * error))

    for _ in range(steps):
        error = sample(image) - t - a @ amount
        weights = 1.0 * (error**2 <= np.sort(error**2)[7999]) if robust else np.ones_like(t)
        if name == "lucas-kanade":
            warp[:2] -= solve(descent(*map(sample, np.gradient(image)[::-1])), error).reshape(2, 3)
            continue
        model = template + amount * basis if name in ("sic", "rsic") else template
        columns = descent(*np.gradient(model)[::-1])
        gain = sample(image) @ t / (t @ t) if name.endswith("-ss") else 1
        if "sic" in name:
            step, change = np.split(solve(np.hstack([columns, a]), error), [6])
            amount = amount + change
        elif "nic" in name:
            change = solve(a, error)
            step, amount = solve(columns, error - a @ change), amount + change
        else:
            step = solve(columns - a @ (a.T @ columns) if "po" in name else columns, error)
        warp = warp @ np.linalg.inv(np.eye(3) + np.vstack([step.reshape(2, 3) / gain, np.zeros(3)]))
    return warp


@pytest.mark.parametrize("name", ALGORITHMS)
def test_steps_follow_the_equations_and_arrive(name):
    photo = scipy.ndimage.gaussian_filter(
        skimage.data.camera()[30:255, 170:320] / np.float32(255), 1
    )
    parts, template = ALGORITHMS[name], photo[trials.REGION]
    extra = experiments.appearance_images(photo, "template" if name.endswith("-ss") else 1)[0]
    amount = 0 if parts.appearance == "none" else 3 if name == "rpo-h" else 12
    offsets = np.array([[[2.0, -1], [-1.5, 1], [1, 2]]])
    (image,), (target,) = trials.warp_trials([photo + amount * extra], offsets)
    aligner = jd.align.prepare(
        template,
        algorithm=name.upper(),
        appearance=extra[None, *trials.REGION] if amount else None,
        loss=jd.Trimmed(0.2) if parts.robust else None,
        levels=1,
        min_score=0.45,  # which spares compiling the significance test for each
        max_steps=experiments.STEPS,
    )
    result = aligner(image, trials.START, history=True)

    expected = textbook(
        name, *(a.astype(float) for a in (template, extra[trials.REGION], image)), 2
    )
    points = np.c_[trials.CANONICAL, np.ones(3)] @ expected[:2].T
    assert trials.point_errors(result.history.matrix[2], points) < 2e-3
    np.testing.assert_array_equal(result.history.matrix[-1], result.matrix)
    if name != "rpo-h":  # whose weights ignore the appearance, so that it rests off the answer
        assert trials.point_errors(result.matrix, target) < 0.3
        np.testing.assert_allclose(result.appearance, [amount] if amount else [], rtol=0.05)


@pytest.fixture(scope="module")
def rates(data_dir):
    photo, offsets = trials.takeo()

    def converged(number, title, sigma, count=40):
        outcomes = experiments.run(
            experiments.EXPERIMENTS[number][title], photo, sigma * offsets[:count]
        )
        return {name: outcome.converged.mean() for name, outcome in outcomes.items()}

    return converged


def spread(values):
    return max(values) - min(values)


def test_without_appearance_change_all_agree(rates):
    found = rates(1, "change 0", 5)
    assert min(found.values()) > 0.85 and spread(found.values()) <= 0.1


def test_with_appearance_change_plain_ic_breaks(rates):
    found = rates(1, "change 0.35", 4)
    assert found.pop("ic") < min(found.values()) - 0.3 and min(found.values()) > 0.85


def test_sic_wins_under_large_change_and_the_others_stay_alike(rates):
    found = rates(2, "change 2", 8)
    assert found.pop("sic") > max(found.values()) + 0.2
    assert spread(found.values()) <= 0.1


def test_past_a_gain_of_two_only_the_step_size_forms_converge(rates):
    found = rates(5, "gain 2.5", 3)
    assert max(found["po"], found["nic"]) < 0.2
    assert min(found["po-ss"], found["nic-ss"]) > 0.9


def test_under_occlusion_rsic_leads_and_rpo_h_trails(rates):
    found = rates(7, "change 0.5", 4)
    assert found["rsic"] == max(found.values()) and found["rsic"] > 0.6
    assert found.pop("rpo-h") < min(found.values()) - 0.1
