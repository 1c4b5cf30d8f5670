"""`ResidualBlocks`: many residuals of one form, each on a few blocks of the parameters."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxdescent.core.problems.losses import Loss, read_loss
from jaxdescent.runtime.checks import check_function
from jaxdescent.runtime.inputs import as_array, is_traced


class Known:
    """Indices whose values are part of a problem's structure, and are compared by value."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = np.array(values, np.int64)
        self.values.flags.writeable = False
        self._digest = hashlib.sha256(self.values.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"int[{len(self.values)}]"


class ResidualBlocks(eqx.Module):
    """Residuals of one form, each of which depends on a few blocks of the parameters.

    Pass it, or a list of them, to `least_squares` in place of a residual function. `x0` is then
    a dict of arrays whose first axis counts the blocks.

    Args:
        residual: `residual(*blocks, arg)` for one row of the indices and of `args`. Without
            `args` it may leave out `arg`.
        indices: For each block that `residual` takes, a pair: the name of its variable in `x0`,
            and its index in each row. A single integer stands for all rows.
        args: The data: a pytree of arrays with a row for each residual, or a DataFrame. A
            scalar in it is shared by all rows.
        loss: A robust loss for these residuals. Its `block` counts within a row, so
            `jd.Huber(1.0, block=2)` acts on the length of an error in the plane.

    >>> def step(start, end, measured):
    ...     return end - start - measured
    >>> ends = [("height", [0, 1, 0]), ("height", [1, 2, 2])]
    >>> survey = jd.ResidualBlocks(step, ends, jnp.array([1.0, 1.0, 3.5]))
    >>> solution = jd.least_squares(survey, {"height": jnp.zeros(3)}, fixed={"height": 0})
    >>> [round(height, 3) for height in solution.x["height"].tolist()]
    [0.0, 1.5, 3.0]
    """

    residual: Callable
    args: PyTree
    loss: Loss | None
    _traced: tuple[Int[Array, " rows"] | None, ...]
    _known: tuple[Known | None, ...] = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)
    _rows: int = eqx.field(static=True)

    def __init__(
        self,
        residual: Callable,
        indices: Sequence[tuple[str, Int[ArrayLike, " rows"]]],
        args: PyTree = None,
        *,
        loss: Loss | None = None,
    ) -> None:
        check_function("residual", residual, "(*blocks, arg)", optional=False)
        if not (isinstance(indices, list | tuple) and indices and all(map(is_pair, indices))):
            raise TypeError(
                "indices must be a list of pairs (name, index), one for each block that the "
                'residual takes, such as [("cameras", i), ("points", j)]'
            )
        self._names = tuple(name for name, _ in indices)
        arrays = [as_index(_place(k, name), index) for k, (name, index) in enumerate(indices)]
        lengths = [len(array) for array in arrays if array.ndim]
        if len(set(lengths)) > 1:
            raise ValueError(f"indices must all have one length, but theirs are {lengths}")
        if not lengths:
            leaves = jax.tree.leaves(args, is_leaf=is_column)
            lengths = [len(leaf) for leaf in leaves if np.ndim(leaf)]
        self._rows = rows = lengths[0] if lengths else 1
        self._traced = tuple(
            jax.numpy.broadcast_to(a, (rows,)) if is_traced(a) else None for a in arrays
        )
        self._known = tuple(
            None if is_traced(a) else Known(np.broadcast_to(a, (rows,))) for a in arrays
        )
        # As a pytree without leaves, a plain function can pass through jit and vmap.
        plain = jax.tree_util.all_leaves([residual])
        self.residual = jax.tree_util.Partial(residual) if plain else residual
        self.args, self.loss = args, read_loss(loss)

    def __len__(self) -> int:
        return self._rows


Blocks = ResidualBlocks | Sequence[ResidualBlocks]

_IN_PLACE_OF = {
    "args": "give the data to ResidualBlocks",
    "jacobian": "give the residual a jax.custom_jvp",
    "hessian": "give the residual a jax.custom_jvp",
    "has_aux": "evaluate what you need at the solution",
}


def refuse_with_blocks(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise TypeError(f"{name} cannot be used with ResidualBlocks; {_IN_PLACE_OF[name]}")


def refuse_without_blocks(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            remedy = "; equal bounds fix a parameter of any problem" if name == "fixed" else ""
            raise TypeError(f"this {name} needs a residual made of jd.ResidualBlocks{remedy}")


def is_blocks(residual: Any) -> TypeGuard[Blocks]:
    """Whether `residual` is meant as `ResidualBlocks`, or a list of them."""
    many = isinstance(residual, list | tuple)
    return any(isinstance(one, ResidualBlocks) for one in (residual if many else [residual]))


def is_column(value: Any) -> bool:
    """Whether `value` is a list of numbers, or of such lists, which stands for an array."""
    return type(value) is list and all(
        isinstance(leaf, int | float | complex | np.number) for leaf in jax.tree.leaves(value)
    )


def as_index(name: str, index: Any) -> Any:
    """An integer, or a vector of them: in NumPy, unless it is traced."""
    array = as_array(name, index, narrowed=False)
    if array.ndim > 1:
        raise ValueError(f"{name} must be an integer or a vector of them, not shaped {array.shape}")
    if array.dtype.kind not in "iu" and array.size:
        remedy = "use np.flatnonzero" if array.dtype == bool else "convert it with .astype(int)"
        raise TypeError(f"{name} must hold integers, not {array.dtype}; {remedy}")
    return array if is_traced(array) else np.asarray(array, np.int64)


def check_range(name: str, index: np.ndarray, variable: str, count: int) -> None:
    if index.size and not (index.min() >= 0 and index.max() < count):
        row = np.flatnonzero((index < 0) | (index >= count))[0]
        raise IndexError(
            f"{name} is {index.flat[row]} in row {row}, but {variable!r} has {count} blocks, "
            f"numbered from 0 to {count - 1}"
        )


def is_pair(pair: Any) -> bool:
    return isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], str)


def _place(position: int, name: str) -> str:
    return f"indices[{position}], for {name!r},"
