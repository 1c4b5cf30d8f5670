"""No command loses a file that the user has."""

import os
from collections.abc import Iterable
from pathlib import Path


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path], force: bool) -> None:
    """Raise unless `outputs` can be written. Not even `force` replaces one of `inputs`."""
    protected = {_identity(path) for path in inputs if path.exists()}
    for path in outputs:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder, where a file name is needed")
        if path.exists() and _identity(path) in protected:
            raise FileExistsError(f"{path} is an input of this command; choose another output")
        if path.exists() and not force:
            raise FileExistsError(f"{path} exists; choose another output, or add --force")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir():
            raise NotADirectoryError(f"cannot write {path}: {folder} is not a folder")
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"cannot write {path}: {folder} is read-only")


def _identity(path: Path) -> tuple[int, int]:
    """The same for every name of a file: links, and other letter case."""
    status = path.stat()
    return status.st_dev, status.st_ino
