"""Putting every core to work. Compiled code releases the interpreter's lock, so threads will do."""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

# Context managers such as `jax.enable_x64` hold for one thread, so each worker enters them anew.
_SETTINGS = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
    jax.debug_nans,
)


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, in order. Only a few items are taken ahead of their turn."""
    if threads == 1:
        yield from ((item, function(item)) for item in items)
        return
    values = [setting.value for setting in _SETTINGS]

    def work(item: Item) -> Result:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return function(item)

    running: deque[tuple[Item, Future[Result]]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            running.append((item, pool.submit(work, item)))
            if len(running) >= 2 * threads:
                oldest, future = running.popleft()
                yield oldest, future.result()
        for item, future in running:
            yield item, future.result()
    finally:
        pool.shutdown(cancel_futures=True)
