"""One process of a test on several devices: `worker.py FOLDER [PORT INDEX]`.

It solves a batch and trains a cascade on a mesh of all devices, saving after each stage.
"""

import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import jaxdescent as jd

MATRIX = np.random.default_rng(0).normal(size=(6, 3))
SOLUTIONS = np.random.default_rng(1).uniform(-0.5, 0.5, (203, 3))
STARTS, DATA = np.zeros_like(SOLUTIONS), np.tanh(SOLUTIONS @ MATRIX.T)


def residual(x, y):
    return jax.numpy.tanh(MATRIX @ x) - y


def solve(start, y):
    return jd.least_squares(residual, start, y)


def train(**options):
    partition = jd.sdm.PrincipalSigns(1, 0)
    options |= {"stages": 4, "ridge": 1e-3, "chunk_size": 50, "partition": partition}
    return jd.sdm.fit(residual, STARTS, SOLUTIONS, DATA, **options)


def main(folder, port=None, index="0"):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 1 if port else 3)
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(index), coordinator_bind_address=address, heartbeat_timeout_seconds=10
        )
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    checkpoint, fitted = Path(folder, "checkpoint"), []

    def progress(cascade):
        fitted.append(cascade.stages)
        if index == "0":
            jd.save(checkpoint, cascade)
        if (index, cascade.stages) == (os.environ.get("KILL_PROCESS"), 2):
            os.kill(os.getpid(), signal.SIGKILL)

    resume = jd.load(checkpoint) if checkpoint.exists() else None
    cascade = train(mesh=mesh, progress=progress, resume=resume)
    found = jd.batch(solve, STARTS, DATA, mesh=mesh, chunk_size=77)
    results = {"weights": cascade.weights, "x": found.x, "steps": found.steps, "fitted": fitted}
    if not port:
        split = jax.NamedSharding(mesh, jax.P("devices"))
        mapped = jax.vmap(solve)(*jax.device_put((STARTS[:6], DATA[:6]), split))
        np.testing.assert_allclose(mapped.x, found.x[:6], atol=1e-12)
    np.savez(Path(folder, f"results{index}"), devices=mesh.size, **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
