"""Long runs of numbers that a program wrote, read in bulk. Places are found only for errors."""

import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxdescent.io.files import MAX_PROBLEM_BYTES, read_text


def read_numeric_text(path: Path) -> str:
    """The text of a plain or compressed file, without comments and with decimal points."""
    text = read_text(path, MAX_PROBLEM_BYTES, compressed=True)
    if "#" in text:
        text = re.sub(r"#.*", "", text)
    # C++ streams write a decimal comma in some countries.
    return text if "." in text else text.replace(",", ".")


def parse_floats(words: Sequence[str], where: Callable[[int], str]) -> Float[np.ndarray, " words"]:
    """`where` gives the place of a word from its index."""
    try:
        values = np.fromiter(map(float, words), np.float64, len(words))
    except ValueError:
        values = np.fromiter(map(_float_or_nan, words), np.float64, len(words))
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise ValueError(f"{where(int(bad[0]))}: {words[bad[0]][:40]!r} is not a finite number")
    return values


def _float_or_nan(word: str) -> float:
    try:
        return float(word.replace("\u2212", "-"))
    except ValueError:
        return np.nan


def as_indices(
    values: Float[np.ndarray, " rows"], count: int, kind: str, where: Callable[[int], str]
) -> Int[np.ndarray, " rows"]:
    if (bad := np.flatnonzero((values < 0) | (values >= count) | (values % 1 != 0))).size:
        raise ValueError(
            f"{where(int(bad[0]))}: there is no {kind} {values[bad[0]]:.12g}; "
            f"they count from 0 to {count - 1}"
        )
    return values.astype(np.int32)


def place_of(text: str, path: Path, index: int) -> str:
    """The file and line of the word at `index`."""
    for number, line in enumerate(io.StringIO(text), 1):
        if (index := index - len(line.split())) < 0:
            return f"{path}, line {number}"
    return str(path)
