"""Bundle adjustment and pose graphs as residual blocks: real ones, and simulated ones."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from jaxdescent.io import BundleAdjustment, PoseGraph


class Task(NamedTuple):
    residual: Any
    indices: list
    args: Any
    start: dict
    options: dict

    def blocks(self):
        return jd.ResidualBlocks(self.residual, self.indices, self.args)

    def solve(self, solver="auto", **options):
        method = jd.LevenbergMarquardt(linear_solver=solver)
        return jd.least_squares(self.blocks(), self.start, method=method, **self.options | options)


def project(camera, point, xp=jnp):
    """The camera of "Bundle Adjustment in the Large". With NumPy, for columns of many."""
    turn, (focal, k1, k2) = camera[:3], camera[6:]
    angle = xp.sqrt(xp.sum(turn * turn, axis=0) + 1e-30)
    axis, cosine = turn / angle, xp.cos(angle)
    along = axis * xp.sum(axis * point, axis=0) * (1 - cosine)
    seen = point * cosine + xp.cross(axis, point, axis=0) * xp.sin(angle) + along + camera[3:6]
    plane = -seen[:2] / seen[2]
    square = xp.sum(plane * plane, axis=0)
    return focal * (1 + square * (k1 + k2 * square)) * plane


def reprojection(camera, point, pixel):
    return project(camera, point) - pixel


def bundle_adjustment(scene):
    indices = [("cameras", scene.camera_indices), ("points", scene.point_indices)]
    start = {"cameras": scene.cameras, "points": scene.points}
    return Task(reprojection, indices, scene.pixels, start, {})


def simulated_scene(cameras, points, seed=0, views=4.1):
    """Cameras along a street, each point seen by a few neighbours, and a pixel of noise."""
    rng = np.random.default_rng(seed)
    truth = np.zeros((cameras, 9))
    truth[:, :3] = rng.normal(0, 0.05, (cameras, 3))
    truth[:, 3:6] = rng.normal(0, 0.2, (cameras, 3))
    truth[:, 3] -= np.arange(cameras) - cameras / 2
    truth[:, 6] = 500
    truth[:, :3] *= min(1, 20 / cameras)  # a camera turns about the origin, however far that is
    counts = np.minimum(1 + rng.geometric(1 / (views - 1), points), min(cameras, 12))
    first = rng.integers(0, cameras - counts + 1)
    j = np.repeat(np.arange(points), counts)
    i = first[j] + np.arange(len(j)) - np.repeat(np.cumsum(counts) - counts, counts)
    places = rng.uniform((-4, -4, -16), (4, 4, -8), (points, 3))
    places[:, 0] += first + counts / 2 - cameras / 2
    pixels = project(truth[i].T, places[j].T, np).T + rng.normal(0, 1, (len(j), 2))
    spread = [0.1 / cameras] * 3 + [0.03] * 3 + [3, 0, 0]
    start = rng.normal(truth, spread), rng.normal(places, 0.1)
    return BundleAdjustment(*start, i.astype(np.int32), j.astype(np.int32), pixels)


def chordal_weights(graph):
    """√κ and √τ of each edge, as SE-Sync (Rosen et al., 2019) takes them from a g2o file."""
    d = 2 if graph.poses.shape[1] == 3 else 3
    spread = lambda part: np.trace(np.linalg.inv(graph.information[:, part, part]), 0, 1, 2)  # noqa: E731
    turning = spread(slice(d, None))
    return np.sqrt(np.stack([(1 if d == 2 else 1.5) / turning, d / spread(slice(d))], axis=1))


def planar_edge(a, b, edge):
    measured, (kappa, tau) = edge
    cosine, sine, turned = jnp.cos(a[2]), jnp.sin(a[2]), a[2] + measured[2]
    x, y = measured[:2]
    moved = jnp.array([cosine * x - sine * y, sine * x + cosine * y])
    # ‖R(α) − R(β)‖ is 2√2·|sin((α − β) / 2)|.
    return 8**0.5 * kappa * jnp.sin((b[2] - turned) / 2), tau * (b[:2] - a[:2] - moved)


def compose(p, q):
    """The product of quaternions (x, y, z, w)."""
    vector = p[3] * q[:3] + q[3] * p[:3] + jnp.cross(p[:3], q[:3])
    return jnp.append(vector, p[3] * q[3] - jnp.sum(p[:3] * q[:3]))


def spatial_edge(a, b, edge):
    measured, (kappa, tau) = edge
    twice = 2 * jnp.cross(a[3:6], measured[:3])
    moved = measured[:3] + a[6] * twice + jnp.cross(a[3:6], twice)
    error = compose(jnp.append(-b[3:6], b[6]), compose(a[3:], measured[3:]))
    # ‖R(p) − R(q)‖ is 2√2 times the length of the vector part of p⁻¹q.
    return 8**0.5 * kappa * error[:3], tau * (b[:3] - a[:3] - moved)


def move_pose(pose, step):
    turned = compose(jnp.append(step[3:], 1), pose[3:])
    return jnp.concatenate([pose[:3] + step[:3], turned / jnp.linalg.norm(turned)])


def pose_graph(graph):
    """Twice the cost is Σ κ‖Rj − Ri·Rij‖² + τ‖tj − ti − Ri·tij‖², whose optima are certified."""
    indices = [("poses", graph.edges[:, 0]), ("poses", graph.edges[:, 1])]
    args, options = (graph.measurements, chordal_weights(graph)), {"fixed": {"poses": 0}}
    if graph.poses.shape[1] == 3:
        return Task(planar_edge, indices, args, {"poses": graph.poses}, options)
    options |= {"retract": {"poses": move_pose}, "tangent": {"poses": np.zeros(6)}}
    return Task(spatial_edge, indices, args, {"poses": graph.poses}, options)


def simulated_graph(count, seed=0, lap=100):
    """Laps of a spiral with drifting odometry, and a loop closure at every fifth pose."""
    rng = np.random.default_rng(seed)
    angle = 2 * np.pi * np.arange(count) / lap
    place = (10 + angle / 10) * np.exp(1j * angle)
    later = np.arange(lap, count, 5)
    i, j = np.r_[np.arange(count - 1), later - lap], np.r_[np.arange(1, count), later]
    moved = (place[j] - place[i]) * np.exp(-1j * angle[i])
    measured = rng.normal(np.c_[moved.real, moved.imag, angle[j] - angle[i]], (0.02, 0.02, 0.005))
    heading = np.r_[0, np.cumsum(measured[: count - 1, 2])]
    path = np.cumsum(
        np.r_[place[0], measured[: count - 1, :2] @ (1, 1j) * np.exp(1j * heading[:-1])]
    )
    information = np.broadcast_to(np.diag([2500.0, 2500, 40_000]), (len(i), 3, 3))
    poses, ids = np.c_[path.real, path.imag, heading], np.arange(count)
    return PoseGraph(poses, np.c_[i, j], measured, information, ids, ids == 0)
