"""Optimise the pose graph of a g2o file, in 2-D or 3-D, and draw it before and after.

Give the file as an argument. Without one this takes the Intel Research Lab from the folder that
JAXDESCENT_DATA names, or else simulates a drive.
"""

import os
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdescent as jd


def planar(a, b, edge):
    """g2o's error between poses (x, y, angle), times the root of its information matrix."""
    measured, root = edge
    offset = turned(-measured[2], turned(-a[2], b[:2] - a[:2]) - measured[:2])
    return root @ jnp.append(offset, (b[2] - a[2] - measured[2] + jnp.pi) % (2 * jnp.pi) - jnp.pi)


def turned(angle, vector):
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([cosine * vector[0] - sine * vector[1], sine * vector[0] + cosine * vector[1]])


def spatial(a, b, edge):
    """The same between poses (x, y, z, qx, qy, qz, qw)."""
    measured, root = edge
    error = between(measured, between(a, b))
    return root @ jnp.concatenate([error[:3], jnp.where(error[6] < 0, -1, 1) * error[3:6]])


def between(a, b):
    """a⁻¹b."""
    axis, w, offset = -a[3:6], a[6], b[:3] - a[:3]
    twice = 2 * jnp.cross(axis, offset)
    vector = w * b[3:6] + b[6] * axis + jnp.cross(axis, b[3:6])
    return jnp.hstack(
        [offset + w * twice + jnp.cross(axis, twice), vector, w * b[6] - axis @ b[3:6]]
    )


def retract(pose, step):
    """Six numbers move a pose of seven, and its quaternion keeps unit length."""
    turn = between(jnp.append(step, 1), pose)[3:]
    return jnp.concatenate([pose[:3] + step[:3], turn / jnp.linalg.norm(turn)])


def simulate(lap=60, count=180):
    """Three laps of a circle, on odometry that drifts, with a loop closure at every third pose."""
    later, turn = np.arange(lap, count, 3), 2 * np.pi / lap
    edges = np.r_[np.c_[: count - 1, 1:count], np.c_[later - lap, later]]
    exact = np.where(np.diff(edges) == 1, [1, 0, turn], 0)
    measured = np.random.default_rng(0).normal(exact, 0.03)
    heading = np.r_[0, np.cumsum(measured[: count - 1, 2])]
    place = np.r_[0, np.cumsum(measured[: count - 1, :2] @ (1, 1j) * np.exp(1j * heading[:-1]))]
    information = np.tile(np.eye(3) / 0.03**2, (len(edges), 1, 1))
    return np.c_[place.real, place.imag, heading], edges, measured, information


intel = Path(os.environ.get("JAXDESCENT_DATA", "."), "sparse/g2o/intel.g2o.gz")
path = sys.argv[1] if sys.argv[1:] else intel if intel.exists() else None
poses, edges, measured, information = simulate() if path is None else jd.io.read_g2o(path)[:4]

flat = poses.shape[1] == 3
ends = [("poses", edges[:, 0]), ("poses", edges[:, 1])]
roots = np.linalg.cholesky(information).mT
blocks = jd.ResidualBlocks(planar if flat else spatial, ends, (measured, roots))
manifold = {} if flat else {"retract": {"poses": retract}, "tangent": {"poses": np.zeros(6)}}
solution = jd.least_squares(blocks, {"poses": poses}, fixed={"poses": 0}, **manifold)
print(solution.message, f"χ² is {2 * solution.cost:.4g} after {solution.steps} steps.")

figure, axes = pyplot.subplots(
    1, 2, sharex=True, sharey=True, figsize=(10, 5), layout="constrained"
)
closures = edges[np.abs(edges[:, 0] - edges[:, 1]) > 1]
for side, title, x in zip(axes, ("Before", "After"), (poses, solution.x["poses"]), strict=True):
    places = np.asarray(x)[:, :2]
    lines = np.pad(places[closures], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    side.plot(*lines.reshape(-1, 2).T, color="C1", linewidth=0.5, label="Loop closures")
    side.plot(*places.T, color="C0", linewidth=0.8, label="Path")
    side.set(title=title, aspect=1)
axes[1].legend()
figure.savefig("pose_graph.png")
print("Wrote pose_graph.png")
