"""Progress bars, for the functions below the edge, which report only through a callback."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from tqdm import tqdm

P = ParamSpec("P")
T = TypeVar("T")

_LONG_JOB_SECONDS = 3


def with_progress_bar(function: Callable[P, T], *, on_long_jobs: bool = False) -> Callable[P, T]:
    """Let `function` take `progress=True` as well as a function `(done, total)`.

    With `on_long_jobs`, a terminal shows the bar unasked once a job has run for some seconds.
    """
    untyped: Callable[..., T] = function

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        progress: Any = kwargs.pop("progress", None)
        if progress is False or (progress is None and not on_long_jobs):
            return untyped(*args, **kwargs)
        if callable(progress):
            return untyped(*args, progress=progress, **kwargs)
        if progress not in (None, True):
            raise TypeError(f"progress must be True, or a function (done, total), not {progress!r}")
        options: Any = {} if progress else {"disable": None, "delay": _LONG_JOB_SECONDS}
        bars: list[tqdm] = []

        def report(done: int, total: int, cost: float | None = None) -> None:
            if not bars:
                bars.append(tqdm(total=total, **options))
            bars[0].total = total
            if cost is not None:
                bars[0].set_postfix_str(f"cost {cost:.7g}", refresh=False)
            bars[0].update(done - bars[0].n)

        try:
            return untyped(*args, progress=report, **kwargs)
        finally:
            for bar in bars:
                bar.close()

    return wrapper
