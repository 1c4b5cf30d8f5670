"""Putting every core to work."""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
from jax.sharding import Mesh

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # each holds a photo, which may be very large


def _count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def mesh_of_all_devices() -> Mesh | None:
    """A mesh of every accelerator, or of a CPU device for each core; None if there is just one."""
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if not chosen and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):  # JAX has started already, and keeps its devices
            jax.config.update("jax_num_cpu_devices", _count_cores())
    devices = jax.local_devices()
    return Mesh(devices, ("devices",)) if len(devices) > 1 else None


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, in order. Only a few items are taken ahead of their turn."""
    threads = min(_count_cores(), _MOST_THREADS)
    running: deque[tuple[Item, Future[Result]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            running.append((item, pool.submit(function, item)))
            if len(running) > threads:
                oldest, future = running.popleft()
                yield oldest, future.result()
        for item, future in running:
            yield item, future.result()
