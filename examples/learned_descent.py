"""Learn to invert a black box: NumPy code with a quantised output, and so no derivative."""

import jax
import numpy as np

import jaxdescent as jd

SENSORS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [0, 1.5]], np.float32)


def readings(position):
    """The distances to five sensors, to the nearest 0.01."""
    return np.linalg.norm(np.asarray(position)[..., None, :] - SENSORS, axis=-1).round(2)


def residual(position, measured):
    return jax.pure_callback(readings, measured, position, vmap_method="expand_dims") - measured


rng = np.random.default_rng(0)
known, unknown = rng.uniform(-0.9, 0.9, (2, 1000, 2)).astype(np.float32)
cascade = jd.sdm.fit(residual, np.zeros_like(known), known, readings(known), stages=4)
print("training error by stage:", np.round(cascade.training_error, 4))

jd.save("locator.safetensors", cascade)
methods = {"SDM": jd.load("locator.safetensors")}
starts = np.zeros_like(unknown)
print(
    jd.compare(
        residual, starts, readings(unknown), methods=methods, solutions=unknown, tolerance=0.02
    )
)
