"""Fit dose-response curves from a pandas table, in a loop and under `vmap`.

The curves are those of `fits/dose_sarcoma` if JAXDESCENT_DATA names a folder that holds it, and
are simulated otherwise.
"""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxdescent as jd

jax.config.update("jax_enable_x64", True)


def viability(dose, p):
    # At the control's dose of zero, autodiff alone would give the slope's derivative as NaN.
    ratio = (dose * 10 ** p["pEC50"]) ** p["slope"]
    return p["back"] + (p["front"] - p["back"]) / (1 + ratio)


def read_table():
    """A row for each dose, and a column for each curve."""
    path = Path(os.environ.get("JAXDESCENT_DATA", "."), "fits/dose_sarcoma/data.npz")
    if path.exists():
        data = np.load(path)
        return pd.DataFrame(data["response"].T, data["dose"], data["name"])
    rng, doses = np.random.default_rng(0), np.r_[0, np.logspace(-10, -5, 11)]
    truth = {"pEC50": rng.uniform(6, 9, 300), "slope": 1.2, "front": 1, "back": 0.1}
    return pd.DataFrame(viability(doses[:, None], truth) + rng.normal(0, 0.04, (12, 300)), doses)


def residual(p, curve):
    difference = viability(curve["dose"], p) - curve["response"]
    return jnp.where(jnp.isnan(curve["response"]), 0, difference)


def fit(curve):
    start = {"pEC50": 6.5, "slope": 1, "front": 1, "back": 0.3}
    lower = {"pEC50": 3, "slope": 0.01, "front": 1e-4, "back": 1e-4}
    upper = {"pEC50": 11.77, "slope": 10, "front": 1e6, "back": 1e6}
    return jd.least_squares(residual, start, curve, bounds=(lower, upper))


table = read_table()
curve, looped = pd.DataFrame({"dose": table.index}), []
for column in range(50):
    curve["response"] = table.iloc[:, column].to_numpy()
    looped.append(fit(curve).cost)

doses = table.index.to_numpy()
fits = jax.vmap(lambda response: fit({"dose": doses, "response": response}))(table.to_numpy().T)
np.testing.assert_allclose(looped, fits.cost[:50], rtol=1e-6)
print(f"The loop and vmap agree on the first {len(looped)} curves.")
print(fits.message)
print(pd.DataFrame(fits.x, table.columns)[np.asarray(fits.success)].describe().round(2))
