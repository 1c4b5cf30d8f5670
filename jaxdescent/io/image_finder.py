"""Finding the image that an annotation names."""

import os
import re
import unicodedata
from pathlib import Path

from jaxdescent.io.files import is_undecoded
from jaxdescent.io.images import IMAGE_SUFFIXES

_LONGEST_NAME = 4096
_DEEPEST = 64


def fold(name: str) -> str:
    """`name` as Windows and macOS compare it, since annotations come from there too."""
    return unicodedata.normalize("NFKC", name).casefold()


def image_stem(name: str) -> str:
    """`name` without its folders, and without its suffix if that is an image's."""
    name = name.replace("\\", "/").rpartition("/")[2]
    stem, suffix = os.path.splitext(name)
    return stem if suffix.lower() in IMAGE_SUFFIXES else name


class ImageFinder:
    """Looks names up under `root`, listing each folder at most once."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def find(self, name: str, where: str) -> Path:
        """The file called `name`. If there is none, the path at which it was expected."""
        name = name.strip().replace("\\", "/")
        if len(name) > _LONGEST_NAME or name.count("/") > _DEEPEST or "\0" in name:
            raise ValueError(f"{where}: {name[:40]!r} cannot be the name of an image")
        if is_undecoded(name):
            return self._find_undecoded(name, where)
        # A path from the labeller's own machine is of no use here, but its last part is.
        is_absolute = name.startswith("/") or re.match(r"[A-Za-z]:/", name)
        moved = self._search(name.rpartition("/")[2], where) if is_absolute else None
        return self._search(name, where) or moved or self._root / name

    def beside(self, file: Path) -> Path:
        """The image of a one-shape file: `a.jpg` for `a.pts`, `a.jpg.pts` or `a_2.pts`."""
        found = self._search(file.stem, str(file))
        found = found or self._search(re.sub(r"_\d+$", "", file.stem), str(file))
        return found or self._root / f"{image_stem(file.stem)}.jpg"

    def _find_undecoded(self, name: str, where: str) -> Path:
        """Bytes of an unknown code page: a guess counts only if it names a file that exists."""
        raw = name.encode("utf-8", "surrogateescape")
        if found := self._search(raw.decode("cp1252", "replace"), where):
            return found
        raise ValueError(
            f"{where}: the name {raw.decode('utf-8', 'replace')!r} is not UTF-8; save the file as "
            "UTF-8, or set the option encoding (Western Windows uses cp1252)"
        )

    def _search(self, name: str, where: str) -> Path | None:
        if os.path.isfile(self._root / name):
            return self._root / name
        folder = self._root
        for part in Path(name).parts[:-1]:
            others = [] if os.path.isdir(folder / part) else self._listing(folder).get(fold(part))
            folder /= others[0] if others else part
        matches = [
            match
            for match in self._listing(folder).get(fold(Path(name).name), [])
            if match.lower().endswith(IMAGE_SUFFIXES)
        ]
        matches = [match for match in matches if image_stem(match) == Path(name).name] or matches
        if len(matches) > 1:
            raise ValueError(f"{where}: the image could be {' or '.join(matches)}; keep only one")
        return folder / matches[0] if matches else None

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        """A folder's entries by folded name, and its images by folded stem as well."""
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            for name in sorted(os.listdir(folder)) if os.path.isdir(folder) else []:
                for key in {fold(name), fold(image_stem(name))}:
                    listing.setdefault(key, []).append(name)
        return self._listings[folder]
