"""The user's model, traced for one member's `x`."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdescent.curves.members import Field, Shape, broadcasts
from jaxdescent.curves.parameters import Signature
from jaxdescent.curves.widths import at_width, snapshot_at, width_of
from jaxdescent.runtime.inputs import as_array, is_array_like, is_traced
from jaxdescent.runtime.narrowing import check_narrowing
from jaxdescent.runtime.tracing import Closed


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A function, with how to call it. `ndim` is None once all of `x` is known to be shared."""

    function: Callable
    signature: Signature
    ndim: int | None

    # It is static in a result, and the function may be an object that holds arrays.
    def _key(self) -> tuple:
        return id(self.function), self.signature, self.ndim

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class Traced(NamedTuple):
    closed: Closed  # (the arrays of x, a list of all parameters) -> one member's values
    fields: list[Field]  # the arrays of x
    x: PyTree  # in the form that the model accepted
    model: Model
    dtype: np.dtype


@jax.tree_util.register_pytree_node_class
class Columns(dict):
    """A table as the model sees it: its columns by name, or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"x has no column {name!r}; it has {list(self)}")
        return self[name]

    def tree_flatten(self) -> tuple:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple, columns: tuple) -> "Columns":
        return cls(zip(names, columns, strict=True))


def trace_model(
    model: Model, x: Any, batch: Shape, like: Any, traced: bool, shape: Shape | None = None
) -> Traced:
    """Trace `model` on the first reading of `x` that gives values of this `shape`.

    Args:
        like: The data, or the fitted parameters, whose float width counts as that of `x` does.
    """
    failures, constant = [], None
    for form in _forms(x):
        arrays = [leaf for leaf in jax.tree.leaves(form) if is_array_like(leaf)]
        dtype = width_of(arrays, like, traced)
        # Leading axes that do not span the batch list several predictors, as in SciPy.
        stacked = model.ndim is not None and any(a.ndim > model.ndim for a in arrays)
        for ndim in (model.ndim, None) if stacked else (model.ndim,):
            try:
                reading = dataclasses.replace(model, ndim=ndim)
                result = _trace(reading, form, batch, dtype, traced)
                found = result.closed.shapes.shape
                if shape is None or found == shape:
                    return result
                if not broadcasts(found, shape):
                    raise _shape_error(found, shape, batch, arrays)
                constant = constant or result
            except Exception as error:
                failures.append(error)
    if constant is not None and not any(field.varies for field in constant.fields):
        return constant
    if constant is not None:
        raise _shape_error(constant.closed.shapes.shape, shape, batch, [])
    raise failures[0]


def _forms(x: Any) -> Iterator[PyTree]:
    """`x` with its data as plain arrays: in its own structure, and then as one array."""

    def read(name: str, value: Any) -> Any:
        if isinstance(value, np.number | float) or is_array_like(value) or _is_numbers(value):
            array = as_array(name, value, missing=True, narrowed=False)
            return array if is_traced(array) else np.asarray(array)
        return value

    if hasattr(x, "columns") and all(isinstance(name, str) for name in x.columns):
        numeric = [name for name in x.columns if getattr(x[name].dtype, "kind", "f") not in "OSUT"]
        yield Columns({name: read(f"x[{name!r}]", x[name]) for name in numeric})
        if len(numeric) < len(x.columns):
            return
    elif not (is_array_like(x) or _is_numbers(x) or isinstance(x, int | float)):
        parts = jax.tree_util.tree_map_with_path(
            lambda path, leaf: read(f"x{jax.tree_util.keystr(path)}", leaf), x, is_leaf=_is_numbers
        )
        yield parts
        if not isinstance(x, list | tuple) or not all(map(is_array_like, parts)):
            return
        if len({part.shape for part in parts}) != 1:
            return
        x = parts
    yield read("x", float(x) if isinstance(x, int) else x)


def _is_numbers(value: Any) -> bool:
    """Whether it is a plain sequence of single numbers, which stands for an array."""
    if type(value) not in (list, tuple, range) or not len(value):
        return False
    return all(isinstance(one, int | float | complex | np.generic) for one in value)


def _trace(model: Model, x: PyTree, batch: Shape, dtype: np.dtype, traced: bool) -> Traced:
    leaves, structure = jax.tree.flatten(x)
    fields = {}
    for place, leaf in enumerate(leaves):
        if is_array_like(leaf):
            if traced and isinstance(leaf, np.ndarray):
                check_narrowing("x", leaf)
            kind = {"b": bool, "c": np.result_type(dtype, np.complex64)}.get(leaf.dtype.kind, dtype)
            rank = leaf.ndim if model.ndim is None else model.ndim
            fields[place] = Field("x", leaf, rank, batch, kind)
    rest = [None if place in fields else leaf for place, leaf in enumerate(leaves)]
    places, signature = list(fields), model.signature

    def call(arrays: list[Array], values: list[Array], _: Any) -> Array:
        given = dict(zip(places, arrays, strict=True))
        own = jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(rest)])
        return _as_values(signature.call(model.function, own, values), dtype)

    with at_width(dtype):
        arrays = [jax.ShapeDtypeStruct(field.shape, field.dtype) for field in fields.values()]
        values = [jax.ShapeDtypeStruct((), dtype)] * len(signature.names)
    try:
        closed = snapshot_at(dtype, call, (arrays, values), model.function)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "model is traced by JAX, so it cannot call NumPy, SciPy or math on x or a parameter, "
            "nor branch on their values. Use jax.numpy (jnp.exp for np.exp), jax.scipy, and "
            "jnp.where for an `if`"
        ) from error
    except Exception as error:
        error.add_note(
            f"model was called for one member, as model(x, {', '.join(signature.names)}), with "
            f"one number for each parameter and x of shapes {[a.shape for a in arrays]}. "
            + _advice(batch, [field.array for field in fields.values()])
        )
        raise
    return Traced(closed, list(fields.values()), x, model, dtype)


def _as_values(values: Any, dtype: np.dtype) -> Array:
    if not isinstance(values, list | tuple | int | float) and not is_array_like(values):
        raise TypeError(f"model must return an array of values, not {type(values).__name__}")
    values = jnp.asarray(values)
    return values.astype(np.result_type(dtype, np.complex64) if values.dtype.kind == "c" else dtype)


def _advice(batch: Shape, arrays: list) -> str:
    if batch and any(array.shape == batch for array in arrays):
        return "If a part of x has one number for each member, add an axis to it: part[..., None]"
    return ""


def _shape_error(found: Shape, shape: Shape | None, batch: Shape, arrays: list) -> ValueError:
    return ValueError(
        f"model returns values of shape {found}, but a data set of y has shape {shape}. The last "
        "`ndim` axes of y are one data set: move the axis of the points to the end, or set ndim. "
        + _advice(batch, arrays)
    )
