"""Putting every core to work."""

import contextlib
import os

import jax
from jax.sharding import Mesh


def mesh_of_all_devices() -> Mesh | None:
    """A mesh of every accelerator, or of a CPU device for each core; None if there is just one."""
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if not chosen and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with contextlib.suppress(RuntimeError):  # JAX has started already, and keeps its devices
            jax.config.update("jax_num_cpu_devices", cores or 1)
    devices = jax.local_devices()
    return Mesh(devices, ("devices",)) if len(devices) > 1 else None
