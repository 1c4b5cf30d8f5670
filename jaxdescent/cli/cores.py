"""How the commands use every core."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
from jax.sharding import Mesh

from jaxdescent.runtime import threads

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # each holds a photo, which may be very large


def mesh_of_all_devices() -> Mesh | None:
    """A mesh of every accelerator, or of a CPU device for each core; None if there is just one."""
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if not chosen and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):  # JAX has started already, and keeps its devices
            jax.config.update("jax_num_cpu_devices", threads.count_cores())
    devices = jax.local_devices()
    return Mesh(devices, ("devices",)) if len(devices) > 1 else None


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, in order. Only a few items are taken ahead of their turn."""
    return threads.in_threads(function, items, min(threads.count_cores(), _MOST_THREADS))
