"""A user's function and data, traced as they are at the moment of a call."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var
from jaxtyping import PyTree

from jaxdescent.runtime import narrowing
from jaxdescent.runtime.closures import origins
from jaxdescent.runtime.inputs import as_array, as_data, is_array_like, is_traced
from jaxdescent.runtime.programs import Program, shape_of
from jaxdescent.runtime.tracing import Closed, trace

DATA = (jax.Array, np.ndarray, np.number, np.bool_, float, complex, jax.core.Tracer)


def snapshot(name: str, function: Callable, examples: tuple, args: PyTree) -> Closed:
    """`function(*parameters, args)` as a function of parameters shaped like `examples`.

    Whatever it read, from `args` or from its closure, is in the constants of the result, and its
    program depends only on what it does with them.
    """
    args = as_data("args", args)
    # A table is first passed as it is, so that its own methods work; then as arrays.
    forms = (_as_columns, _as_matrix) if any(map(_holds_tables, jax.tree.leaves(args))) else ()
    failures = []
    for form in (None, *forms):
        try:
            converted = args if form is None else jax.tree.map(form, args)
            return _snapshot(name, function, examples, converted)
        except Exception as error:
            failures.append(error)
    raise failures[min(1, len(failures) - 1)]


def snapshot_of(name: str, function: Callable, *examples: PyTree) -> Closed:
    """`snapshot`, for a function that takes no `args`."""
    return snapshot(name, lambda *given: function(*given[:-1]), examples, None)


def _snapshot(name: str, function: Callable, examples: tuple, args: PyTree) -> Closed:
    leaves, structure = jax.tree.flatten(args)
    data = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, DATA)}

    def call(data: dict[int, Any], *parameters: PyTree) -> PyTree:
        given = [data.get(place, leaf) for place, leaf in enumerate(leaves)]
        return function(*parameters, jax.tree.unflatten(structure, given))

    types = {place: shape_of(jax.typeof(leaf)) for place, leaf in data.items()}
    closed = trace(call, types, *examples)
    found = origins(closed.constants, function, leaves)
    if found and narrowing.x64_is_on():
        del closed
        jax.clear_caches()  # the only way to make JAX forget its narrowed copies
        closed, found = trace(call, types, *examples), {}
    described = f"an array that {name} closes over"
    constants = [
        as_array(described, found[place]).astype(one.dtype) if place in found else _detached(one)
        for place, one in enumerate(closed.constants)
    ]
    jaxpr, structure_out = closed.program.jaxpr, closed.structure
    del closed
    doubtful = [one for place, one in enumerate(constants) if place not in found]
    if not narrowing.x64_is_on() and any(map(_may_have_been_ruined, doubtful)):
        for original in _wide_constants(call, types, examples):
            narrowing.check_narrowing(described, original)
    narrowing.check_integer_arithmetic(name, jaxpr, [*constants, *data.values()])

    numbers = []
    if not is_traced((constants, data, examples)):
        jaxpr, numbers = _without_numbers(jaxpr, len(constants))
    program = Program(jaxpr, len(jax.tree.leaves(examples)))
    values: list[Any] = [*constants, *numbers, *data.values()]
    return Closed(values, program, structure_out)


def _detached(constant: Any) -> Any:
    return np.array(constant) if isinstance(constant, np.ndarray) else constant


def _may_have_been_ruined(constant: Any) -> bool:
    return isinstance(constant, np.ndarray) and narrowing.may_have_been_ruined(constant)


def _wide_constants(call: Callable, types: dict, examples: tuple) -> list[np.ndarray]:
    """The NumPy arrays that `call` hands to JAX, at their own width."""
    # A function may well be written for one width only.
    with contextlib.suppress(Exception), jax.enable_x64(True):
        constants = trace(call, types, *examples).constants
        return [np.array(one) for one in constants if isinstance(one, np.ndarray)]
    return []


def _without_numbers(jaxpr: Any, constants: int) -> tuple[Any, list[np.ndarray]]:
    """`jaxpr` with its floats as further constants, so that a new value is not a new program.

    Small halves stay, since the compiler makes much of a square or a root.
    """
    numbers: dict[Var, np.ndarray] = {}

    def hoisted(atom: Any) -> Any:
        if not isinstance(atom, Literal) or np.dtype(atom.aval.dtype).kind != "f":  # type: ignore[attr-defined]
            return atom
        value = np.array(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        if value.ndim or not np.isfinite(value) or (abs(value) <= 2 and 2 * value % 1 == 0):
            return atom
        variable = Var(atom.aval)
        numbers[variable] = value
        return variable

    equations = [one.replace(invars=[*map(hoisted, one.invars)]) for one in jaxpr.eqns]
    if not numbers:
        return jaxpr, []
    info = jaxpr.debug_info._replace(arg_names=None)
    first = constants - len(jaxpr.constvars)  # JAX 0.12 counts constants among the inputs
    inputs = [*jaxpr.invars[:first], *numbers, *jaxpr.invars[first:]]
    return jaxpr.replace(invars=inputs, eqns=equations, debug_info=info), list(numbers.values())


class _Columns:
    """A table whose columns are JAX arrays, by name or as attributes."""

    def __init__(self, table: Any) -> None:
        self._table = table

    def __getitem__(self, name: Any) -> jax.Array:
        return jnp.asarray(as_array(f"args[{name!r}]", self._table[name]))

    def __getattr__(self, name: str) -> jax.Array:
        if name not in self._table.columns:
            raise AttributeError(f"the table in args has no column {name!r}")
        return self[name]

    def __len__(self) -> int:
        return len(self._table)


def _fields(leaf: Any) -> dict[str, Any]:
    if isinstance(leaf, SimpleNamespace):
        return vars(leaf)
    if dataclasses.is_dataclass(leaf) and not isinstance(leaf, type):
        return {field.name: getattr(leaf, field.name, None) for field in dataclasses.fields(leaf)}
    return {}


def _holds_tables(leaf: Any) -> bool:
    return not isinstance(leaf, DATA) and (is_array_like(leaf) or bool(_fields(leaf)))


def _as_columns(leaf: Any) -> Any:
    if is_array_like(leaf):
        return _Columns(leaf) if hasattr(leaf, "columns") else as_array("args", leaf)
    if fields := _fields(leaf):
        leaf = copy.copy(leaf)
        for name, value in fields.items():
            object.__setattr__(leaf, name, jax.tree.map(_as_columns, value))
    return leaf


def _as_matrix(leaf: Any) -> Any:
    return as_array("args", leaf) if is_array_like(leaf) else leaf
