"""The parameters in which a model is linear: finding them, and solving for them in closed form."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdescent.curves.curve import Curve
from jaxdescent.curves.widths import at_width
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import is_traced

_PROBES = 48
# Elimination is written out entry by entry. Any further linear parameters are searched for.
_MOST = 12
_SWEEPS = 2


class Linear(NamedTuple):
    """The model is f₀ + Σ cᵢfᵢ in the free parameters at these `places`; f₀ may be zero."""

    places: tuple[int, ...]
    homogeneous: bool


def find_linear(curve: Curve, lower: list, upper: list, dtype: np.dtype) -> Linear:
    """Test, on random lines inside the bounds, for which parameters the model is straight.

    That finds what no reading of the formula would, such as the amplitude under an absolute
    value. A wrong finding could only make the starts of a search worse, never its verdict.
    """
    rng = np.random.default_rng(0)

    def stand_in(leaf: PyTree) -> PyTree:
        if not is_traced(leaf):
            return leaf
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.ones(leaf.shape, leaf.dtype)
        return np.sort(rng.uniform(0.1, 1, leaf.size)).reshape(leaf.shape).astype(leaf.dtype)

    curve = jax.tree.map(stand_in, curve)
    low, high = _known(lower, upper)

    def probe() -> Linear:
        with at_width(dtype), np.errstate(all="ignore"):
            return _probe(curve, low, high, dtype, rng)

    # A thread of its own is outside any trace that this call is in.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(probe).result()


def find_anchors(linear: Linear, lower: list, upper: list, dtype: np.dtype) -> np.ndarray:
    """Values of the linear parameters: from which they are measured, and for taking slopes.

    Slopes are taken inside the bounds and away from zero, where an absolute value has its kink.
    """
    low, high = _known(lower, upper)
    origin = np.zeros_like(low) if linear.homogeneous else np.clip(0, low, high)
    return np.array([origin, np.clip(np.where(high > 0, 1, -1), low, high)], dtype)


def _known(lower: list, upper: list) -> tuple[np.ndarray, np.ndarray]:
    low = [0 if is_traced(bound) else bound for bound in lower]
    high = [np.inf if is_traced(bound) else bound for bound in upper]
    return np.array(low, float), np.array(high, float)


def _probe(
    curve: Curve, lower: np.ndarray, upper: np.ndarray, dtype: np.dtype, rng: np.random.Generator
) -> Linear:
    count, rounding = len(lower), 200 * np.finfo(dtype).eps
    sizes = [np.nanmax(np.abs(x), initial=0) for x in map(np.asarray, curve.x) if x.dtype != bool]
    sizes = [float(size) for size in sizes if 0 < size < np.inf]
    scales = np.array([1, *sizes, *np.reciprocal(sizes)])

    def draw() -> np.ndarray:
        shape = _PROBES, count
        size = rng.choice(scales, shape) * 10 ** rng.uniform(-1.5, 0.5, shape)
        share = rng.random(shape) ** rng.choice([1, 4], shape)
        start = np.clip(0, lower, upper)
        outwards = start + size * np.where(lower >= 0, 1, rng.choice([-1, 1], shape))
        inside = np.isfinite(upper - lower) & (rng.random(shape) < 0.7)
        inside |= np.isfinite(upper - lower) & ((outwards < lower) | (outwards > upper))
        return np.where(inside, lower + share * (upper - lower), np.clip(outwards, lower, upper))

    one, other = draw(), draw()

    def along(places: list[int], end: np.ndarray) -> np.ndarray:
        end = np.where(np.isin(np.arange(count), places), end, one)
        points = np.stack([one, 0.6 * one + 0.4 * end, end]).astype(dtype)
        values = np.asarray(_evaluate(curve, points.reshape(-1, count)), float)
        values = values.reshape(3, _PROBES, -1)
        return np.where(np.isfinite(values).all(axis=0), values, 0)

    def is_straight(places: list[int]) -> bool:
        start, middle, end = values = along(places, other)
        noise = rounding * np.abs(values).max(axis=(0, 2)) + np.finfo(dtype).tiny ** 0.5
        bend = np.abs(0.6 * start + 0.4 * end - middle).max(axis=1)
        change = np.abs(end - start).max(axis=1)
        # In b + (a − b)·s, a large b leaves its rounding even where it has no effect.
        moved = np.abs(other - one)[:, places].max(axis=1)
        slope = np.quantile(np.where(moved > 0, change / moved, 0), 0.75)
        noise += rounding * slope * np.maximum(np.abs(one), np.abs(other))[:, places].max(axis=1)
        return bool((bend <= noise + 1e-3 * change).all() and (change > 100 * noise).any())

    # Of an amplitude and a fraction that it multiplies, the amplitude is the one to solve for.
    places: list[int] = []
    for place in np.argsort(lower - upper, kind="stable").tolist():
        if len(places) < _MOST and is_straight([place]) and is_straight([*places, place]):
            places.append(place)
    start, _, end = np.abs(along(places, np.zeros(count))).max(axis=2)
    return Linear(tuple(sorted(places)), bool(places) and bool((end <= rounding * start).all()))


@compiled
def _evaluate(curve: Curve, points: Any) -> Float[Array, "probes points"]:
    return jax.vmap(curve)(points)


def solve_in_box(
    gram: dict[tuple[int, int], Array], right: list[Array], lower: list[Array], upper: list[Array]
) -> tuple[list[Array], Array | float]:
    """Nearly the c between bounds that minimises cᵀGc − 2cᵀb, and that value.

    Each entry is an array over many such problems; `gram` holds G's upper triangle.
    """
    count = len(right)
    if not count:
        return [], 0.0
    info = jnp.finfo(right[0].dtype)
    # The ridge keeps columns that are nearly alike from fitting the rounding.
    ridge, tiny = (count > 1) * float(info.eps) ** 0.7, float(info.tiny) ** 0.5
    gram = {(i, j): g * (1 + ridge) + tiny if i == j else g for (i, j), g in gram.items()}
    reduced, rest = dict(gram), list(right)
    for k in range(count):
        for i in range(k + 1, count):
            factor = reduced[k, i] / reduced[k, k]
            rest[i] -= factor * rest[k]
            for j in range(i, count):
                reduced[i, j] -= factor * reduced[k, j]
    c: list = [None] * count
    for k in reversed(range(count)):
        known = sum(reduced[k, j] * c[j] for j in range(k + 1, count))
        c[k] = jnp.clip((rest[k] - known) / reduced[k, k], lower[k], upper[k])

    def coupling(k: int) -> Array | int:
        return sum(gram[min(j, k), max(j, k)] * c[j] for j in range(count) if j != k)

    for k in list(reversed(range(count))) * (_SWEEPS if count > 1 else 0):
        c[k] = jnp.clip((right[k] - coupling(k)) / gram[k, k], lower[k], upper[k])
    terms = [c[k] * (gram[k, k] * c[k] + coupling(k) - 2 * right[k]) for k in range(count)]
    return c, sum(terms[1:], terms[0])
