"""What the commands tell the user while they work."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def say(message: str) -> None:
    """Tell the user, clear of any progress bar and of the points on standard output."""
    tqdm.write(message, sys.stderr)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def progress_bar(items: Iterable[Any] | None, unit: str, total: int | None = None) -> tqdm:
    """A bar that shows only in a terminal."""
    return tqdm(items, total=total, unit=f" {unit}", leave=False, disable=None)
