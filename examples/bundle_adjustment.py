"""Adjust the cameras and points of a BAL file, and draw them before and after.

Give the file as an argument. Without one this takes Ladybug from the folder that JAXDESCENT_DATA
names, or else simulates a scene.
"""

import os
import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import jaxdescent as jd


def residual(camera, point, pixel):
    """A camera is a rotation vector, a translation, a focal length and two radial distortions."""
    seen = jd.pose.rotation_matrix(camera[:3]) @ point + camera[3:6]
    plane = -seen[:2] / seen[2]
    square = plane @ plane
    return camera[6] * (1 + camera[7] * square + camera[8] * square**2) * plane - pixel


def simulate():
    """Twelve cameras in a row look at a corrugated wall, and each sees half of its points."""
    rng = np.random.default_rng(0)
    cameras = np.zeros((12, 9))
    cameras[:, 1], cameras[:, 3] = np.linspace(0.3, -0.3, 12), np.linspace(-6, 6, 12)
    cameras[:, 6] = 500
    x, y = rng.uniform(-6, 6, (2, 1000))
    points = np.stack([x, y, np.sin(x) - 10], axis=1)
    i, j = np.nonzero(rng.permuted(np.indices((12, 1000))[0] % 2, axis=0))
    pixels = jax.jit(jax.vmap(residual))(cameras[i], points[j], rng.normal(0, 0.5, (len(i), 2)))
    cameras[:, :6] += rng.normal(0, 0.02, (12, 6))
    return cameras, rng.normal(points, 0.5), i, j, pixels


ladybug = Path(os.environ.get("JAXDESCENT_DATA", "."), "sparse/bal/problem-49-7776-pre.txt.gz")
path = sys.argv[1] if sys.argv[1:] else ladybug if ladybug.exists() else None
cameras, points, i, j, pixels = simulate() if path is None else jd.io.read_bal(path)

blocks = jd.ResidualBlocks(residual, [("cameras", i), ("points", j)], pixels)
start = {"cameras": cameras, "points": points}
solution = jd.least_squares(blocks, start, progress=True)
print(solution.message, f"Cost {solution.cost:,.1f} after {solution.steps} steps.")

figure, axes = pyplot.subplots(
    1, 2, sharex=True, sharey=True, figsize=(10, 5), layout="constrained"
)
for side, title, x in zip(axes, ("Before", "After"), (start, solution.x), strict=True):
    cameras, points = np.asarray(x["cameras"]), np.asarray(x["points"])
    errors = jax.jit(jax.vmap(residual))(cameras[i], points[j], pixels)
    squares = np.bincount(j, np.sum(np.square(errors), axis=1)) / np.maximum(np.bincount(j), 1)
    dots = side.scatter(*points[:, ::2].T, s=2, c=np.sqrt(squares), vmin=0, vmax=5)
    centres = -np.einsum("nji,nj->ni", jd.pose.rotation_matrix(cameras[:, :3]), cameras[:, 3:6])
    side.plot(*centres[:, ::2].T, "r^", markersize=4)
    side.set(title=f"{title}: {np.sqrt(squares @ np.bincount(j) / len(j)):.2f} px RMS", aspect=1)
near = np.vstack([np.percentile(points[:, ::2], [2, 98], axis=0), centres[:, ::2]])
low, high = near.min(axis=0) - 1, near.max(axis=0) + 1
axes[0].set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x", ylabel="z")
figure.colorbar(dots, ax=axes, label="Reprojection error (px)", extend="max")
figure.savefig("bundle_adjustment.png", bbox_inches="tight")
print("Wrote bundle_adjustment.png")
