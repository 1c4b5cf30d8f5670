"""BAL and g2o files."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from jaxdescent.io import bal, number_streams, read_bal, read_g2o

BAL = "2 1 2\n1 0 -3.5e+02 2.5\n0 0 4 5\n" + "".join(f"{k}.5\n" for k in range(21))
PLANE = """# ids need not be in order
VERTEX_SE2 20 1.5 0 0.25
VERTEX_SE2 7 0 0 0
FIX 7
EDGE_SE2 7 20 1.5 0 0.25 11 12 13 22 23 33
"""
UNIT = " ".join(map(str, np.eye(6)[np.triu_indices(6)]))
SPACE = f"""VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1
VERTEX_SE3:QUAT 1 1 2 3 0.6 0 0 0.801
EDGE_SE3:QUAT 0 1 1 2 3 0.6 0 0 0.8 {UNIT}
"""


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "a").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "a"

    return save


def check(save, write):
    problem = read_bal(save(write(BAL)))
    assert_array_equal(problem.cameras, np.arange(18).reshape(2, 9) + 0.5)
    assert_array_equal(problem.points, [[18.5, 19.5, 20.5]])
    assert problem.camera_indices.tolist() == [1, 0] and problem.point_indices.tolist() == [0, 0]
    assert_array_equal(problem.pixels, [[-350, 2.5], [4, 5]])
    graph = read_g2o(save(write(PLANE)))
    assert_array_equal(graph.poses, [[0, 0, 0], [1.5, 0, 0.25]])
    assert graph.ids.tolist() == [7, 20] and graph.fixed.tolist() == [True, False]
    assert graph.edges.tolist() == [[0, 1]] and graph.measurements.tolist() == [[1.5, 0, 0.25]]
    assert_array_equal(graph.information, [[[11, 12, 13], [12, 22, 23], [13, 23, 33]]])


def test_however_saved(save, saved):
    check(save, saved)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed(save, module):
    check(save, lambda text: module.compress(text.encode()))
    with pytest.raises(ValueError, match="a: a damaged compressed file"):
        read_bal(save(module.compress(BAL.encode())[:-9]))


def test_decimal_commas_and_chunks(save, monkeypatch):
    monkeypatch.setattr(bal, "_CHUNK", 7)
    check(save, lambda text: text.replace(".", ",").replace(" ", "\t"))
    with pytest.raises(ValueError, match="line 24: 'x' is not"):
        read_bal(save(BAL.replace("20.5", "x")))


def test_the_limit_holds_for_unpacked_contents(save, monkeypatch):
    monkeypatch.setattr(number_streams, "MAX_PROBLEM_BYTES", 2**20)
    with pytest.raises(ValueError, match="a: unpacked, it is past the limit of 1 MiB"):
        read_g2o(save(gzip.compress(b" " * 2**23)))


def test_quaternions_are_normalised_and_long_ids_kept(save):
    key = ord("x") << 56
    graph = read_g2o(
        save(SPACE.replace("QUAT 1", f"QUAT {key + 1}").replace("T 0 1", f"T 0 {key + 1}"))
    )
    assert graph.ids.tolist() == [0, key + 1]
    assert_allclose(np.linalg.norm(graph.poses[:, 3:], axis=1), 1, rtol=1e-14)
    assert_array_equal(graph.information, [np.eye(6)])


@pytest.mark.parametrize("dimension", [2, 3])
def test_without_vertices_the_poses_come_from_odometry(save, dimension):
    random = np.random.default_rng(0)
    turns, places = random.normal(size=(2, 4, 3)) * (np.arange(4) > 0)[None, :, None]
    if dimension == 2:
        turns[:, :2] = places[:, 2] = 0
    rotations, lines = Rotation.from_rotvec(turns), []
    for i, j, error in ((0, 3, 5.0), (0, 1, 0), (2, 1, 0), (2, 3, 0)):
        turn = rotations[i].inv() * rotations[j]
        shift = rotations[i].inv().apply(places[j] - places[i]) + error
        if dimension == 2:
            lines.append(
                f"EDGE_SE2 {i} {j} {shift[0]} {shift[1]} {turn.as_rotvec()[2]} 1 0 0 1 0 1"
            )
        else:
            numbers = " ".join(map(str, [*shift, *turn.as_quat()]))
            lines.append(f"EDGE_SE3:QUAT {i} {j} {numbers} {UNIT}")
    poses = read_g2o(save("\n".join(lines))).poses
    assert_allclose(poses[:, :dimension], places[:, :dimension], atol=1e-12)
    if dimension == 2:
        found = Rotation.from_rotvec(poses[:, 2:] * [[0, 0, 1]])
    else:
        found = Rotation.from_quat(poses[:, 3:])
    assert_allclose(found.as_matrix(), rotations.as_matrix(), atol=1e-12)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_bal, BAL[:-5], "line 23: the file ends early.* 32 numbers, and it has 31"),
        (read_bal, BAL + "1", "line 25: the file goes on"),
        (read_bal, BAL.replace("2 1 2", "2 1 99999999999999"), "ends early"),
        (read_bal, BAL.replace("2 1 2", "2.5 1 2"), "line 1: a BAL file starts with"),
        (read_bal, BAL.replace("\n0 0", "\n2 0"), "line 3: there is no camera 2"),
        (read_bal, BAL.replace("\n0 0", "\n0 -1"), "line 3: there is no point -1"),
        (read_bal, BAL.replace("4 5", "nan 5"), "line 3: 'nan' is not a finite number"),
        (read_bal, PLANE, "line 2: 'VERTEX_SE2' is not"),
        (read_g2o, PLANE[:-4], "line 5: EDGE_SE2 takes 11 numbers, not 10"),
        (read_g2o, PLANE.replace("7 20", "7 21"), "line 5: no vertex has the id 21"),
        (read_g2o, PLANE.replace("FIX 7", "FIX 8"), "line 4: no vertex has the id 8"),
        (read_g2o, PLANE.replace("7 20", "7 7"), "line 5: the edge joins a vertex to itself"),
        (read_g2o, PLANE.replace(" 22", " -22"), "line 5: the information matrix"),
        (read_g2o, PLANE + "VERTEX_SE2 7 1 1 1", "line 6: a second vertex"),
        (read_g2o, PLANE + "VERTEX_XY 8 1 1", "line 6: 'VERTEX_XY' is not read"),
        (read_g2o, PLANE + SPACE, "line 6: VERTEX_SE3:QUAT in a 2-D graph"),
        (read_g2o, SPACE.replace("0.801", "0"), "line 2: .* not a unit quaternion"),
        (read_g2o, "VERTEX_SE2 0 0 0 0", "no edges"),
    ],
    ids=lambda value: ascii(value[-24:]) if isinstance(value, str) else "",
)
def test_errors_name_file_line_and_cause(save, read, text, message):
    with pytest.raises(ValueError, match=f"a[,:] .*{message}"):
        read(save(text))


def test_ladybug_starts_at_its_published_cost(data_dir):
    problem = read_bal(data_dir / "sparse" / "bal" / "problem-49-7776-pre.txt.gz")
    cameras = problem.cameras[problem.camera_indices]
    seen = Rotation.from_rotvec(cameras[:, :3]).apply(problem.points[problem.point_indices])
    seen += cameras[:, 3:6]
    p = -seen[:, :2] / seen[:, 2:]
    r = np.sum(p**2, axis=1, keepdims=True)
    pixels = cameras[:, 6:7] * (1 + cameras[:, 7:8] * r + cameras[:, 8:] * r**2) * p
    assert np.sum((pixels - problem.pixels) ** 2) / 2 == pytest.approx(850_912, abs=1)


@pytest.mark.parametrize(
    ("name", "poses", "edges"), [("intel", (1728, 3), 2512), ("parking-garage", (1661, 7), 6275)]
)
def test_real_graphs(data_dir, name, poses, edges):
    graph = read_g2o(data_dir / "sparse" / "g2o" / f"{name}.g2o.gz")
    assert graph.poses.shape == poses and graph.edges.shape == (edges, 2)
    assert_allclose(graph.measurements[0], graph.poses[1])
    assert np.linalg.eigvalsh(graph.information).min() > 0
