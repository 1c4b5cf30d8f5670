"""Draw the regions of Global SDM on Himmelblau's function, which has four minima.

Descent directions conflict across the plane, so one map averages them away. A region gathers the
points whose way to the nearest minimum has the same signs, and whose residuals have the same signs
too. Inside one, a single map will do (Xiong and De la Torre, 2015, section 2.3).
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdescent as jd

MINIMA = np.array([[3, 2], [-2.805118, 3.131313], [-3.779310, -3.283186], [3.584428, -1.848127]])


def residual(x, _):
    return jnp.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])


def region(x, update, features):
    """The signs of Δxⱼ·Δhⱼ, as in the paper's theorem: four regions."""
    return jnp.sum((update * features > 0) * jnp.array([1, 2]))


def nearest_minimum(points):
    return MINIMA[np.linalg.norm(points[:, None] - MINIMA[None], axis=2).argmin(axis=1)]


training, test = np.split(np.random.default_rng(0).uniform(-5, 5, (4060, 2)), [4000])
partitions = {"SDM": None, "Global SDM": jd.sdm.Regions(region, 4)}

axis = np.linspace(-5, 5, 300)
grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
values = jax.vmap(residual)(grid, None)
regions = jax.vmap(region)(grid, nearest_minimum(grid) - grid, values).reshape(300, 300)
heights = np.log1p(np.sum(values**2, axis=1)).reshape(300, 300)

figure, panels = plt.subplots(1, 2, figsize=(9, 4.6), layout="constrained")
for panel, (name, partition) in zip(panels, partitions.items(), strict=True):
    cascade = jd.sdm.fit(
        residual, training, nearest_minimum(training), stages=12, partition=partition
    )
    found = jax.vmap(lambda x, m=cascade: jd.least_squares(residual, x, method=m, history=True))(
        test
    )
    arrived = np.mean(np.linalg.norm(found.x - nearest_minimum(found.x), axis=1) < 0.05)
    print(title := f"{name}: {arrived:.0%} of the starts reach a minimum")

    panel.pcolormesh(axis, axis, regions * (cascade.regions > 1), cmap="Pastel2", vmin=0, vmax=7)
    panel.contour(axis, axis, heights, colors="white", linewidths=0.7)
    panel.plot(*found.history.x.T, color="0.3", linewidth=0.6)
    panel.plot(*found.x.T, ".", color="black")
    panel.plot(*MINIMA.T, "o", color="crimson", markerfacecolor="none", markersize=12)
    panel.set(title=title, aspect="equal", xlim=(-5, 5), ylim=(-5, 5))
figure.savefig("regions.png", dpi=120)
print("wrote regions.png")
