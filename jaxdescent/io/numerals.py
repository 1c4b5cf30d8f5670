"""Coordinates as text: read as people type them, and written so that they read back."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdescent.runtime.inputs import as_array

MAX_COORDINATE = 1e6

_NO_VALUE = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "\\n", "-", "–", "—"}
_USUAL = re.compile(r"-?\d{1,6}(?:\.\d+)?")
_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2})([., '])(\d{3})(?:(?!\2)[.,](\d*))?")
# With three digits in front, the mark must be a decimal one: no photo is 100,000 pixels wide.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d?([.,])\d{3}")


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    return cell.strip().removeprefix("'")


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether `cell` is a number, or a way of saying that there is none."""
    return is_number(cell) or _tidy(cell).lower() in _NO_VALUE


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark on which all cells that leave no doubt agree. It settles cells like `1,234`."""
    unseen = {".", ","}
    for cell in cells:
        if (
            not unseen.isdisjoint(cell)
            and is_number(cell)
            and not _AMBIGUOUS.fullmatch(_tidy(cell))
        ):
            unseen.discard("." if cell.rfind(".") > cell.rfind(",") else ",")
    return ({".", ","} - unseen).pop() if len(unseen) == 1 else None


def parse_number(cell: str, mark: str | None, where: str) -> float:
    """The coordinate in `cell`, or NaN for none. `mark` is the file's decimal mark, if known."""
    if mark == "." and _USUAL.fullmatch(cell):
        return float(cell)
    text = _tidy(cell)
    if text.lower() in _NO_VALUE:
        return math.nan
    if ambiguous := _AMBIGUOUS.fullmatch(text):
        as_fraction, as_whole = text.replace(",", "."), text.replace(ambiguous[1], "")
        if mark is None:
            raise ValueError(
                f"{where}: {text!r} could be {as_fraction} or {as_whole}; save the file without "
                "thousands separators, or with another number of decimals"
            )
        text = as_fraction if ambiguous[1] == mark else as_whole
    elif _PLAIN.fullmatch(text):
        text = text.replace(",", ".")
    elif grouped := _GROUPED.fullmatch(text):
        text = f"{grouped[1]}{grouped[3]}.{grouped[4] or 0}"
    else:
        raise ValueError(f"{where}: {cell.strip()[:40]!r} is not a number")
    value = float(text)
    if abs(value) > MAX_COORDINATE:
        raise ValueError(
            f"{where}: {cell.strip()[:40]} is past the limit of {MAX_COORDINATE:,.0f} pixels"
        )
    return value


def as_floats(name: str, values: Any) -> np.ndarray:
    """A writer's argument in float64, with NaN for what is masked."""
    array = np.asarray(as_array(name, values, missing=True, narrowed=False))
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    return array.astype(np.float64)


def as_coordinates(name: str, values: np.ndarray) -> np.ndarray:
    """Points or boxes along the last axis, each whole or all NaN, as the readers want them."""
    values = np.where(np.isfinite(values).all(axis=-1, keepdims=True), values, np.nan)
    if (np.abs(values) > MAX_COORDINATE).any():
        raise ValueError(f"{name} has values past the limit of {MAX_COORDINATE:,.0f} pixels")
    return values


def number_cells(values: Iterable[float]) -> str:
    """Four decimals, since three could be mistaken for a group of thousands."""
    return ",".join(f"{value:.4f}" if np.isfinite(value) else "" for value in values)


def coordinate_cells(
    points: Float[np.ndarray, "points 2"], decimals: int, largest: float = math.inf
) -> list[tuple[str, str]]:
    """The x and y of each point, which are empty for NaN.

    A point that looks like a placeholder, with equal x and y that are not in (0, `largest`], is
    spelled so that `is_literal`.
    """
    cells = []
    for x, y in (np.round(points, decimals) + 0.0).tolist():
        tail = "e0" if x == y and (x <= 0 or x > largest) else ""
        pair = (f"{x:.{decimals}f}{tail}", f"{y:.{decimals}f}")
        cells.append(("", "") if math.isnan(x) else pair)
    return cells


def is_literal(cell: str) -> bool:
    """Whether a writer of ours has marked this x as a real position. To others it is a number."""
    return cell.endswith(("e0", "E0"))
