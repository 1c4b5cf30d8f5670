"""Progress, as a bar or through the user's own function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

Progress = bool | Callable[[int, int], object] | None


@contextmanager
def reporting(progress: Progress, total: int) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with the amount done so far."""
    if callable(progress):
        yield lambda done: progress(done, total)
    elif progress is None or isinstance(progress, bool):
        with tqdm(total=total, disable=not progress) as bar:
            yield lambda done: bar.update(done - bar.n)
    else:
        raise TypeError(f"progress must be True, or a function (done, total), not {progress!r}")
