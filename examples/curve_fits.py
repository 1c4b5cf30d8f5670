"""Turn a simulated MRI scan into maps with no starting guess, and look at one voxel."""

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdescent as jd


def recovery(ti, m0, t1):
    """An inversion recovery in magnitude: each place of its null gives a local minimum."""
    return jnp.abs(m0 * (1 - 2 * jnp.exp(-ti / t1)))


u, v = np.mgrid[-1:1:128j, -1:1:128j]
radius, angle = np.hypot(u, v), np.arctan2(u, v)
t1 = 1200 + 900 * np.cos(9 * radius) * np.cos(3 * angle)
ti = np.linspace(100, 3000, 12)
clean = recovery(ti, 1000 - 400 * u[..., None], t1[..., None])
scan = np.abs(np.random.default_rng(0).normal(clean, 20))

fit = jd.curve_fit(recovery, ti, scan, bounds={"m0": (0, None), "t1": (10, 5000)}, mask=radius < 1)
print(fit)
low, high = fit.intervals()["t1"]
covered = np.mean((low < t1) & (t1 < high), where=fit.success)
print(f"the 95% interval holds the true T1 in {covered:.1%} of the voxels")

figure = pyplot.figure(figsize=(13, 3.1), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=(2.6, 1))
fit.plot(figure=left)
fit.plot((64, 100), figure=right, path="curve_fits.png")
