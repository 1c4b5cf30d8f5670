"""The list of classes that a model file may hold."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T", bound=type)

KINDS: dict[str, type] = {}


def saveable(kind: str) -> Callable[[T], T]:
    """Let `jd.save` and `jd.load` handle an Equinox module under the name `kind`.

    The name and the class's field names become part of the file format. A field added later
    needs a default, which older files are given; any other change needs a migration.
    """

    def register(cls: T) -> T:
        KINDS[kind] = cls
        return cls

    return register
