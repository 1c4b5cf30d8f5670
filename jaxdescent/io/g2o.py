"""Pose graphs in the text format of g2o, in the plane or in space."""

import heapq
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdescent.io.files import PathLike
from jaxdescent.io.number_streams import parse_floats, read_numeric_text

# For each tag: the dimension of space, and how many vertex ids and other numbers follow.
_TAGS = {
    "VERTEX_SE2": (2, 1, 3),
    "EDGE_SE2": (2, 2, 3 + 6),
    "VERTEX_SE3:QUAT": (3, 1, 7),
    "EDGE_SE3:QUAT": (3, 2, 7 + 21),
}


class PoseGraph(NamedTuple):
    """Poses, and measurements of one pose from another.

    A pose is (x, y, angle) in the plane. In space it is (x, y, z, qx, qy, qz, qw), with a unit
    quaternion whose scalar part is last. It maps the body's frame to the world's.

    Attributes:
        poses: the starting values, in order of id.
        edges: the rows (i, j) of `poses` that each measurement joins.
        measurements: pose j in the frame of pose i.
        information: the inverse covariance of each measurement, 3 × 3 or 6 × 6, with translation
            first. In space, g2o's rotation error is (qx, qy, qz), about half the rotation vector.
        ids: the file's id of each pose.
        fixed: which poses a `FIX` line names.
    """

    poses: Float[np.ndarray, "poses size"]
    edges: Int[np.ndarray, "edges 2"]
    measurements: Float[np.ndarray, "edges size"]
    information: Float[np.ndarray, "edges freedoms freedoms"]
    ids: Int[np.ndarray, " poses"]
    fixed: Bool[np.ndarray, " poses"]


@dataclass
class _Records:
    """The lines of one kind."""

    path: Path
    lines: list[int] = field(default_factory=list)
    ids: list[list[int]] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)

    def add(self, line: int, ids: list[str], values: list[str]) -> None:
        self.lines.append(line)
        # Ids stay integers, since GTSAM's keys need all of their 64 bits.
        for word in ids:
            if not (word.isdecimal() and len(word) < 20 and int(word) < 2**63):
                raise ValueError(f"{self.where(-1)}: {word[:40]!r} is not a vertex's id")
        self.ids.append([int(word) for word in ids])
        self.values.append(parse_floats(values, lambda _: self.where(-1)))

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def refuse(self, is_bad: Bool[np.ndarray, " rows"] | np.bool, cause: str) -> None:
        if is_bad.any():
            raise ValueError(f"{self.where(int(is_bad.argmax()))}: {cause}")

    def poses(self, size: int) -> Float[np.ndarray, "rows size"]:
        poses = np.array([values[:size] for values in self.values])
        if size == 7:
            lengths = np.linalg.norm(np.clip(poses[:, 3:], -9, 9), axis=1, keepdims=True)
            self.refuse(abs(lengths[:, 0] - 1) > 0.1, "qx qy qz qw is not a unit quaternion")
            poses[:, 3:] /= lengths
        return poses

    def rows_in(self, ids: Int[np.ndarray, " poses"]) -> Int[np.ndarray, "rows ids"]:
        own = np.array(self.ids, np.int64)
        rows = np.minimum(np.searchsorted(ids, own), len(ids) - 1)
        if (unknown := ids[rows] != own).any():
            self.refuse(unknown.any(axis=1), f"no vertex has the id {own[unknown][0]}")
        return rows.astype(np.int32)


def read_g2o(path: PathLike) -> PoseGraph:
    """Read a 2-D or 3-D pose graph, plain or compressed with gzip, bzip2 or xz.

    In a file with edges only, the poses start from odometry: the measurements, chained.

    Raises:
        ValueError: naming the file, line and cause, if the file is broken or too large, or holds
            other things than poses, such as landmarks or priors.
    """
    path = Path(path)
    dimension, vertices, edges, fixes = _parse(read_numeric_text(path), path)
    if not edges.lines:
        raise ValueError(f"{path}: no edges; expected lines of EDGE_SE2 or EDGE_SE3:QUAT")
    size, freedoms = (3, 3) if dimension == 2 else (7, 6)
    ids, first = np.unique(np.array(vertices.ids or edges.ids, np.int64), return_index=True)
    pairs, measurements = edges.rows_in(ids), edges.poses(size)
    edges.refuse(pairs[:, 0] == pairs[:, 1], "the edge joins a vertex to itself")
    if vertices.lines:
        is_repeat = ~np.isin(np.arange(len(vertices.ids)), first)
        vertices.refuse(is_repeat, "a second vertex with this id")
        poses = vertices.poses(size)[first]
    else:
        poses = _odometry(len(ids), pairs, measurements)

    rows, columns = np.triu_indices(freedoms)
    information = np.zeros((len(pairs), freedoms, freedoms))
    information[:, rows, columns] = information[:, columns, rows] = np.array(edges.values)[:, size:]
    is_negative = (information.diagonal(axis1=1, axis2=2) < 0).any(axis=1)
    edges.refuse(is_negative, "the information matrix has a negative number on its diagonal")
    fixed = np.zeros(len(ids), bool)
    fixed[fixes.rows_in(ids) if fixes.lines else []] = True
    return PoseGraph(poses, pairs, measurements, information, ids, fixed)


def _parse(text: str, path: Path) -> tuple[int | None, _Records, _Records, _Records]:
    dimension, vertices, edges, fixes = None, _Records(path), _Records(path), _Records(path)
    for number, line in enumerate(text.split("\n"), 1):
        if not (words := line.split()):
            continue
        tag, where = words[0].upper(), f"{path}, line {number}"
        if tag == "FIX":
            for word in words[1:]:
                fixes.add(number, [word], [])
            continue
        if tag not in _TAGS:
            raise ValueError(
                f"{where}: {words[0][:40]!r} is not read; a pose graph has {', '.join(_TAGS)} "
                "and FIX, each followed by numbers with spaces between them"
            )
        own, n_ids, n_values = _TAGS[tag]
        if (dimension := dimension or own) != own:
            raise ValueError(f"{where}: {tag} in a {dimension}-D graph")
        if len(words) != 1 + n_ids + n_values:
            raise ValueError(
                f"{where}: {tag} takes {n_ids + n_values} numbers, not {len(words) - 1}"
            )
        (vertices if n_ids == 1 else edges).add(number, words[1 : 1 + n_ids], words[1 + n_ids :])
    return dimension, vertices, edges, fixes


def _odometry(
    count: int, pairs: Int[np.ndarray, "edges 2"], measurements: Float[np.ndarray, "edges size"]
) -> Float[np.ndarray, "poses size"]:
    """Poses along a spanning tree that prefers consecutive ids, as loop closures may be false."""
    neighbours: list[list[tuple[int, int, int, int]]] = [[] for _ in range(count)]
    for edge, (i, j) in enumerate(pairs.tolist()):
        neighbours[i].append((abs(i - j), edge, i, j))
        neighbours[j].append((abs(i - j), edge, j, i))
    poses = np.zeros((count, measurements.shape[1]))
    poses[:, 6:] = 1
    is_placed = np.zeros(count, bool)
    for root in range(count):
        frontier = [] if is_placed[root] else sorted(neighbours[root])
        is_placed[root] = True
        while frontier:
            _, edge, known, new = heapq.heappop(frontier)
            if not is_placed[new]:
                step = (
                    measurements[edge] if pairs[edge, 0] == known else _inverse(measurements[edge])
                )
                poses[new], is_placed[new] = _compose(poses[known], step), True
                for entry in neighbours[new]:
                    heapq.heappush(frontier, entry)
    return poses


def _compose(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if len(a) == 3:
        cos, sin = np.cos(a[2]), np.sin(a[2])
        return a + [cos * b[0] - sin * b[1], sin * b[0] + cos * b[1], b[2]]
    v, w = a[3:6], a[6]
    position = a[:3] + b[:3] + 2 * np.cross(v, np.cross(v, b[:3]) + w * b[:3])
    return np.r_[position, w * b[3:6] + b[6] * v + np.cross(v, b[3:6]), w * b[6] - v @ b[3:6]]


def _inverse(pose: np.ndarray) -> np.ndarray:
    if len(pose) == 3:
        return _compose(np.r_[0, 0, -pose[2]], np.r_[-pose[:2], 0])
    return _compose(np.r_[0, 0, 0, -pose[3:6], pose[6]], np.r_[-pose[:3], 0, 0, 0, 1])
