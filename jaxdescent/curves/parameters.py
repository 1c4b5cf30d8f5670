"""A model's parameters: their names, and the guesses, bounds and fixed values given for them."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.runtime.inputs import as_array, is_array_like, is_traced

_Kind = inspect.Parameter


class Signature(NamedTuple):
    names: tuple[str, ...]
    positional: int  # this many are passed by position, and the rest by keyword

    def call(self, model: Callable, x: Any, values: list) -> Any:
        named = zip(self.names[self.positional :], values[self.positional :], strict=True)
        return model(x, *values[: self.positional], **dict(named))


class Parameters(NamedTuple):
    """What was given, by name. Each value is a number, or an array over the members."""

    signature: Signature
    guess: dict[str, Any]
    lower: dict[str, Any]
    upper: dict[str, Any]
    fixed: dict[str, Any]
    shared: tuple[str, ...]

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.signature.names if name not in self.fixed)

    def holding(self, values: dict[str, Any]) -> "Parameters":
        """With these parameters fixed as well, and none shared."""
        given = self.guess, self.lower, self.upper
        rest = [{name: v for name, v in part.items() if name not in values} for part in given]
        return Parameters(self.signature, rest[0], rest[1], rest[2], self.fixed | values, ())


def read_parameters(model: Callable, p0: Any, bounds: Any, fixed: Any, shared: Any) -> Parameters:
    p0, fixed = _listed(p0), _listed(fixed)
    lower, upper = _sides(bounds)
    held = _as_keys("fixed", fixed) if not isinstance(fixed, Mapping) else []
    shared = _as_keys("shared", shared)
    mentioned = [
        key for part in (p0, lower, upper, fixed) if isinstance(part, Mapping) for key in part
    ]
    lengths = [len(part) for part in (p0, lower, upper) if isinstance(part, list)]
    signature = _read_signature(model, lengths, [*mentioned, *held, *shared])
    names = signature.names

    if p0 is not None and not isinstance(p0, list | Mapping):
        p0 = [p0]
    guess = _by_name("p0", p0, names)
    values = _by_name("fixed", fixed, names) if isinstance(fixed, Mapping) else {}
    for name in (_name("fixed", key, names) for key in held):
        if name not in guess:
            raise ValueError(f"fixed names {name!r}, which has no value; pass {{{name!r}: value}}")
        values[name] = guess[name]
    shared = tuple(dict.fromkeys(_name("shared", key, names) for key in shared))
    if both := [name for name in shared if name in values]:
        raise ValueError(f"{both[0]!r} is both fixed and shared; take it out of one")
    if len(values) == len(names):
        raise ValueError("every parameter is fixed; leave at least one to be fitted")

    def of_free(given: dict[str, Any], open_end: float | None = None) -> dict[str, Any]:
        def says_nothing(value: Any) -> bool:
            return not is_traced(value) and bool(np.all(value == open_end))

        return {k: v for k, v in given.items() if k not in values and not says_nothing(v)}

    lower = of_free(_by_name("bounds", lower, names), -np.inf)
    upper = of_free(_by_name("bounds", upper, names), np.inf)
    return Parameters(signature, of_free(guess), lower, upper, values, shared)


def check_values(parameters: Parameters, wanted: Any) -> None:
    """Refuse crossed bounds and guesses outside them, for the members that are `wanted`."""
    for name, value in (parameters.guess | parameters.fixed).items():
        if not is_traced(value) and not np.ndim(value) and not np.isfinite(value):
            where = "fixed" if name in parameters.fixed else "p0"
            raise ValueError(f"{where} gives {value} for {name!r}; it must be a finite number")

    def first(wrong: Any, *values: Any) -> tuple[str, list[float]] | None:
        if np.ndim(wrong) and not is_traced(wanted):
            wrong = wrong & wanted
        if not np.any(wrong):
            return None
        place = tuple(np.argwhere(wrong)[0].tolist())
        found = [float(np.broadcast_to(value, np.shape(wrong))[place]) for value in values]
        return f" in member {place}" if place else "", found

    for name in parameters.free:
        box = parameters.lower.get(name, -np.inf), parameters.upper.get(name, np.inf)
        if is_traced(box):
            continue
        lower, upper = map(np.asarray, box)
        crossed = lower > upper if lower.ndim or upper.ndim else ~(lower <= upper)
        if fault := first(crossed, lower, upper):
            raise ValueError(
                f"the bounds of {name!r} are {fault[1]}{fault[0]}, but lower must be ≤ upper. "
                "bounds is (all lower ones, all upper ones), or a dict of (lower, upper) by name"
            )
        guess = parameters.guess.get(name)
        if guess is None or is_traced(guess):
            continue
        guess = np.asarray(guess)
        # A float32 guess that was on a bound is still on it.
        width = guess.dtype if guess.dtype.kind == "f" else float
        with np.errstate(over="ignore"):
            outside = (guess < lower.astype(width)) | (guess > upper.astype(width))
        if fault := first(outside, guess, lower, upper):
            raise ValueError(
                f"p0 gives {fault[1][0]:g} for {name!r}{fault[0]}, outside its bounds "
                f"{fault[1][1:]}. Move the guess or widen the bounds, or leave p0 out to search"
            )


def _listed(given: Any) -> Any:
    """A dict, a list with an entry for each parameter, one number or None."""
    if given is None or isinstance(given, Mapping | str):
        return given
    labels = getattr(given, "columns", getattr(given, "index", None))
    if is_array_like(labels) and all(isinstance(label, str) for label in labels):  # type: ignore[union-attr]
        return {label: given[label] for label in labels}  # type: ignore[union-attr]
    if is_array_like(given) and np.ndim(given):
        array = given if hasattr(given, "dtype") and labels is None else np.asarray(given)
        array = array if is_traced(array) else np.asanyarray(array)
        return [array[..., index] for index in range(array.shape[-1])]
    return list(given) if not is_array_like(given) and hasattr(given, "__iter__") else given


def _sides(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Mapping):
        for key, pair in bounds.items():
            if not hasattr(pair, "__len__") or len(pair) != 2:
                raise TypeError(f"bounds[{key!r}] must be a pair (lower, upper), not {pair!r}")
        return {k: v[0] for k, v in bounds.items()}, {k: v[1] for k, v in bounds.items()}
    if hasattr(bounds, "lb"):  # SciPy's Bounds
        bounds = np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (all lower ones, all upper ones), or a dict of (lower, upper) "
            "by name; use None or inf for an open side"
        )
    return _listed(bounds[0]), _listed(bounds[1])


def _as_keys(argument: str, keys: Any) -> list:
    if keys is None:
        return []
    keys = [keys] if isinstance(keys, str) or not hasattr(keys, "__iter__") else list(keys)
    if not all(isinstance(key, str | numbers.Integral) and type(key) is not bool for key in keys):
        example = ', or be a dict such as {"offset": 0.0}' if argument == "fixed" else ""
        raise TypeError(f"{argument} must list parameters by name or position{example}")
    return keys


def _read_signature(model: Callable, lengths: list[int], mentioned: list) -> Signature:
    try:
        arguments = list(inspect.signature(model).parameters.values())
    except ValueError:
        arguments = [_Kind("p", _Kind.VAR_POSITIONAL)]
    rest = next((one.name for one in arguments if one.kind == _Kind.VAR_POSITIONAL), None)
    ordered = [one for one in arguments if one.kind < _Kind.VAR_POSITIONAL][1:]
    keywords = [one for one in arguments if one.kind == _Kind.KEYWORD_ONLY]

    def needed(one: inspect.Parameter) -> bool:
        return one.default is _Kind.empty or one.name in mentioned

    if lengths:  # as in SciPy, arguments past the end of p0 keep their defaults
        chosen = [one for k, one in enumerate(ordered) if k < lengths[0] or needed(one)]
    else:
        chosen = [one for one in ordered if needed(one) or type(one.default) in (int, float)]
    names = [one.name for one in chosen]
    positional = sum(one is other for one, other in zip(chosen, ordered, strict=False))
    by_keyword = [one.name for one in keywords if needed(one)]
    known = {one.name for one in arguments}
    others = [key for key in dict.fromkeys(mentioned) if isinstance(key, str) and key not in known]
    if rest and positional == len(ordered):
        count = lengths[0] - len(names) - len(by_keyword) if lengths else 0
        names += [f"{rest}{k}" for k in range(count)] if lengths else others
        positional = len(names)
    elif any(one.kind == _Kind.VAR_KEYWORD for one in arguments):
        by_keyword += others
    if not names and not by_keyword:
        raise TypeError(
            "cannot tell the parameters of model from its signature. Write it as "
            "model(x, a, b, ...), or pass p0 with a guess for each"
        )
    return Signature((*names, *by_keyword), positional)


def _name(argument: str, key: Any, names: tuple[str, ...]) -> str:
    if isinstance(key, numbers.Integral) and -len(names) <= int(key) < len(names):
        return names[int(key)]
    if key not in names:
        raise ValueError(f"{argument} names {key!r}, but the model's parameters are {list(names)}")
    return str(key)


def _by_name(argument: str, given: Any, names: tuple[str, ...]) -> dict[str, Any]:
    if isinstance(given, list):
        if len(given) != len(names):
            raise ValueError(
                f"{argument} has {len(given)} entries, but the model's parameters are "
                f"{list(names)}. Give one for each (along the last axis of an array), or a dict "
                "that names some. The model takes each parameter as an argument of its own"
            )
        given = dict(zip(names, given, strict=True))
    elif not isinstance(given, Mapping):
        given = dict.fromkeys(names, given)
    values = {}
    for key, value in given.items():
        name = _name(argument, key, names)
        if value is not None:
            values[name] = as_array(f"{argument}[{name!r}]", value, missing=True, narrowed=False)
            if values[name].dtype.kind == "c":
                raise TypeError(f"{argument}[{name!r}] is complex; fit two real parameters")
    return values
