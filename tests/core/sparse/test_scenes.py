"""Bundle adjustments and pose graphs: gauges, the choice of solver, and real data."""

import jax
import numpy as np
import pytest

import jaxdescent as jd
from benchmarks.sparse import problems
from jaxdescent.core.linear.sparse import pattern
from jaxdescent.core.problems.block_formulation import formulate


def solver_for(task):
    return formulate(task.blocks(), task.start).pattern.solver


def test_the_solver_suits_the_structure(monkeypatch):
    few, many = (problems.bundle_adjustment(problems.simulated_scene(n, 2000)) for n in (50, 400))
    short, long = (problems.pose_graph(problems.simulated_graph(n)) for n in (50, 1000))
    assert [*map(solver_for, (few, many, short, long))] == [
        *("schur", "schur_cg", "schur", "sparse_cholesky")
    ]
    monkeypatch.setattr(pattern, "has_cholmod", lambda: False)
    assert solver_for(long) == "cg"


def test_covariance_with_a_free_gauge_is_the_pseudo_inverse():
    scene = problems.simulated_scene(5, 40)
    kept = (scene.point_indices > 0) | (np.arange(len(scene.pixels)) == 0)  # one is seen once
    i, j, pixels = (array[kept] for array in scene[2:])
    task = problems.bundle_adjustment(jd.io.BundleAdjustment(*scene[:2], i, j, pixels))
    found = jd.covariance(task.blocks(), task.start, sigma=1)

    slopes = jax.jit(jax.vmap(jax.jacfwd(problems.project, (0, 1))))(
        scene.cameras[i], scene.points[j]
    )
    cameras, points = np.zeros((len(i), 2, 5, 9)), np.zeros((len(i), 2, 40, 3))
    cameras[np.arange(len(i)), :, i], points[np.arange(len(i)), :, j] = slopes
    jacobian = np.hstack([part.reshape(2 * len(i), -1) for part in (cameras, points)])
    inverse = np.linalg.pinv(jacobian, rtol=1e-11)
    assert found.rank == 165 - 7 - 1
    for name, root in (
        ("cameras", inverse[:45].reshape(5, 9, -1)),
        ("points", inverse[45:].reshape(40, 3, -1)),
    ):
        wanted = root @ root.mT
        sizes = np.sqrt(np.einsum("nii,njj->nij", wanted, wanted))
        np.testing.assert_allclose(found.matrix[name] / sizes, wanted / sizes, atol=1e-4)
    errors = found.standard_errors
    assert np.isinf(errors["points"]).all() and np.isinf(errors["cameras"][:, :6]).all()
    focal = np.linalg.norm(inverse[6:45:9], axis=1)
    np.testing.assert_allclose(errors["cameras"][:, 6], focal, 1e-4)


def test_ladybug_with_x64_off(data_dir):
    scene = jd.io.read_bal(data_dir / "sparse" / "bal" / "problem-49-7776-pre.txt.gz")
    with jax.enable_x64(False):
        solution = problems.bundle_adjustment(scene).solve()
    assert solution.success and float(solution.cost) < 13_346 and int(solution.steps) < 70


@pytest.mark.parametrize(("name", "optimum"), [("intel", 52.35), ("parking-garage", 1.263)])
def test_certified_optima(data_dir, name, optimum):
    task = problems.pose_graph(jd.io.read_g2o(data_dir / "sparse" / "g2o" / f"{name}.g2o.gz"))
    solution = task.solve()
    assert solution.success and float(f"{2 * solution.cost:.4g}") == optimum
    assert (solution.x["poses"][0] == task.start["poses"][0]).all()
