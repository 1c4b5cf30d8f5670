"""What JAX's narrowing of 64-bit data would ruin, while x64 is off."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import Jaxpr, Literal

REMEDY = (
    'Turn x64 on with jax.config.update("jax_enable_x64", True) before making any array, '
    "or shift and scale the data first"
)

# Rounding ruins values when it is this share of their standard deviation; or the lesser share,
# if it is also a twentieth of the gap between neighbours, as for times over a long campaign.
_RUINOUS, _DOUBTFUL, _OF_GAP = 1e-3, 1e-4, 0.05
_FEW = 8  # an axis this short may list separate quantities, such as x, y and z
_MOST_LINES, _MOST_VALUES = 64, 4096
_FLOAT32, _INT32 = np.finfo(np.float32), np.iinfo(np.int32)

# Operations whose integer results are no larger than their first operand.
_REARRANGING = frozenset(
    ("abs", "neg", "convert_element_type", "copy", "stage", "broadcast_in_dim", "reshape", "rev")
    + ("squeeze", "transpose", "slice", "dynamic_slice", "gather")
)


def x64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def check_narrowing(name: str, array: np.ndarray) -> None:
    """Refuse an array that would not survive the cast to 32 bits."""
    if array.dtype.itemsize < 8 or not array.size or x64_is_on():
        return
    if array.dtype.kind == "c":
        if array.dtype.itemsize > 8:
            check_narrowing(name, np.real(array))
            check_narrowing(name, np.imag(array))
        return
    low, high = float(np.fmin.reduce(array, None)), float(np.fmax.reduce(array, None))
    if math.isinf(low) or math.isinf(high):
        finite = array[np.isfinite(array)]
        low, high = finite.min(initial=0), finite.max(initial=0)
    largest = max(-low, high)
    if array.dtype.kind in "iu":
        if largest > (_INT32.max if array.dtype.kind == "i" else 2 * _INT32.max + 1):
            raise ValueError(f"{name} holds {largest:.6g}, too large for int32. {REMEDY}")
        if largest < 2**24:  # exact as floats, too
            return
    elif largest > float(_FLOAT32.max) or 0 < largest < float(_FLOAT32.tiny):
        raise ValueError(f"{name} holds {largest:.6g}, outside the range of float32. {REMEDY}")
    if _differences_are_lost(array, exact=True):
        raise ValueError(
            f"{name} has values as large as {largest:.6g} that differ by too little for float32, "
            f"to which JAX would round them. {REMEDY}"
        )


def may_have_been_ruined(narrowed: np.ndarray) -> bool:
    """Whether a 32-bit array could be what is left of one that `check_narrowing` refuses."""
    if narrowed.dtype.kind in "iu":
        return bool(np.abs(narrowed.astype(float)).max(initial=0) >= 2**24)
    if narrowed.dtype != np.float32 or not narrowed.size:
        return False
    return bool(np.isinf(narrowed).any()) or _differences_are_lost(narrowed, exact=False)


def _differences_are_lost(array: np.ndarray, exact: bool) -> bool:
    array = array.squeeze()
    if not array.ndim:
        return False
    groups = [(_lines(array, -1), array.ndim == 1 or math.prod(array.shape[:-1]) <= _FEW)]
    if array.ndim > 1 and array.shape[-1] <= _FEW:
        groups.append((_lines(array, -2), array.ndim == 2))
    for lines, separate in groups:
        ruined = _ruined(lines, exact)
        if ruined.any() if separate else ruined.mean() > 0.5:
            return True
    return False


def _lines(array: np.ndarray, axis: int) -> np.ndarray:
    """A sample of the lines along `axis`, as the rows of a matrix."""
    array = np.moveaxis(array, axis, -1)[..., :: -(-array.shape[axis] // _MOST_VALUES)]
    count = math.prod(array.shape[:-1])
    if count > _MOST_LINES:
        chosen = np.linspace(0, count - 1, _MOST_LINES).astype(int)
        array = array[np.unravel_index(chosen, array.shape[:-1])]
    return array.reshape(-1, array.shape[-1]).astype(float)


def _ruined(lines: np.ndarray, exact: bool) -> np.ndarray:
    known = np.isfinite(lines)
    count = np.maximum(known.sum(axis=1), 1)
    lines = np.where(known, lines, 0)
    mean = lines.sum(axis=1) / count
    spread = np.sqrt(np.sum(known * (lines - mean[:, None]) ** 2, axis=1) / count)
    if not exact:
        return np.abs(mean) * float(_FLOAT32.eps) > _DOUBTFUL * spread
    error = np.abs(lines.astype(np.float32) - lines).max(axis=1)
    # Values that differ only by float64's own rounding are one constant.
    error[spread <= 16 * np.finfo(float).eps * np.abs(mean)] = 0
    ruined = error > _RUINOUS * spread
    for row in np.flatnonzero(~ruined & (error > _DOUBTFUL * spread)):
        gaps = np.diff(np.unique(lines[row][known[row]])).astype(float)
        ruined[row] = error[row] > _OF_GAP * np.median(gaps)
    return ruined


def check_integer_arithmetic(name: str, jaxpr: Jaxpr, constants: Sequence[Any]) -> None:
    """Refuse a function whose sums or products of known integers can overflow int32."""
    if not x64_is_on():
        sizes = [_size(value) for value in constants]
        if any(sizes):
            _propagate(name, jaxpr, sizes)


def _size(value: Any) -> float | None:
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, int) or getattr(value, "dtype", None) in (np.int32, np.int64):
        return float(np.abs(np.asarray(value, float)).max(initial=0))
    return None


def _propagate(name: str, jaxpr: Jaxpr, given: list[float | None]) -> list[float | None]:
    """Bounds on the sizes of the results, from those of the leading inputs; None is unknown."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=False))

    def read(atom: Any) -> float | None:
        return _size(atom.val) if isinstance(atom, Literal) else known.get(atom)

    for equation in jaxpr.eqns:
        sizes: list[Any] = [read(atom) for atom in equation.invars]
        operation, result = equation.primitive.name, equation.outvars[:1]
        if operation == "jit":
            inner = equation.params["jaxpr"]
            results = _propagate(name, inner.jaxpr, [*map(_size, inner.consts), *sizes])
            known.update(zip(equation.outvars, results, strict=True))
        elif result and getattr(result[0].aval, "dtype", None) == np.int32 and sizes[:1] != [None]:
            size = known[result[0]] = _result_size(equation, sizes)
            if size is not None and size > _INT32.max:
                raise ValueError(
                    f"{name} does arithmetic on integers that can reach {size:.3g}, which "
                    f"overflows int32. Convert them to floats. Or: {REMEDY}"
                )
    return [read(atom) for atom in jaxpr.outvars]


def _result_size(equation: Any, sizes: list[Any]) -> float | None:
    operation = equation.primitive.name
    if operation in _REARRANGING:
        return sizes[0]
    if not sizes or None in sizes:
        return None
    if operation in ("reduce_sum", "cumsum"):
        shape = equation.invars[0].aval.shape
        axes = equation.params["axes"] if operation == "reduce_sum" else [equation.params["axis"]]
        return sizes[0] * math.prod(shape[axis] for axis in axes)
    if operation in ("integer_pow", "square"):
        return sizes[0] ** equation.params.get("y", 2)
    rule = {"add": sum, "sub": sum, "mul": math.prod, "concatenate": max}.get(operation)
    return None if rule is None else rule(sizes)
