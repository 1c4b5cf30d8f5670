"""The user's functions of one block or one row, traced as they are now, and checked."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdescent.core.problems.block_residuals import Unknown
from jaxdescent.core.problems.blocks import ResidualBlocks, is_column
from jaxdescent.core.problems.losses import Loss
from jaxdescent.runtime.checks import check_function
from jaxdescent.runtime.inputs import as_array, float_width, is_array_like
from jaxdescent.runtime.narrowing import check_integer_arithmetic
from jaxdescent.runtime.snapshots import snapshot
from jaxdescent.runtime.tracing import Closed


def traced_residual(
    label: str, blocks: ResidualBlocks, examples: list[Any], loss: Loss | None
) -> tuple[Closed, list[Array], int]:
    """(blocks, row of data) ↦ a flat real vector; the data; and the size of the loss's blocks."""
    # A table's row is first offered by the names of its columns, and then as a vector.
    leaves = jax.tree.leaves(blocks.args)
    if not any(hasattr(leaf, "columns") for leaf in leaves):
        return _traced(label, blocks, blocks.args, examples, loss)
    try:
        return _traced(label, blocks, jax.tree.map(_by_name, blocks.args), examples, loss)
    except Exception as error:
        try:
            return _traced(label, blocks, blocks.args, examples, loss)
        except Exception:
            raise error from None


@jax.tree_util.register_pytree_with_keys_class
class _Row:
    """The numeric columns of a table, by name or as attributes."""

    def __init__(self, values: dict[Any, Any]) -> None:
        self._values = values

    def __getitem__(self, name: Any) -> Any:
        if name not in self._values:
            raise KeyError(f"the table in args has no numeric column {name!r}")
        return self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._values:
            raise AttributeError(f"the table in args has no numeric column {name!r}")
        return self._values[name]

    def tree_flatten_with_keys(self) -> tuple:
        pairs = [(jax.tree_util.DictKey(name), value) for name, value in self._values.items()]
        return pairs, tuple(self._values)

    @classmethod
    def tree_unflatten(cls, names: tuple, values: Any) -> "_Row":
        return cls(dict(zip(names, values, strict=True)))


def _by_name(leaf: Any) -> Any:
    if not hasattr(leaf, "columns"):
        return leaf
    columns = {name: leaf[name] for name in leaf.columns}
    return _Row({k: c for k, c in columns.items() if getattr(c.dtype, "kind", "f") in "biufc"})


def _traced(
    label: str, blocks: ResidualBlocks, args: PyTree, examples: list[Any], loss: Loss | None
) -> tuple[Closed, list[Array], int]:
    rows = len(blocks)
    paths, structure = jax.tree_util.tree_flatten_with_path(
        args, is_leaf=lambda value: is_column(value) and len(value) == rows
    )
    shared, data = [], {}
    for place, (path, leaf) in enumerate(paths):
        where = f"args{jax.tree_util.keystr(path)} of {label}"
        if is_array_like(leaf) or is_column(leaf):
            leaf = as_array(where, leaf)
        if getattr(leaf, "ndim", 0):
            if len(leaf) != rows:
                raise ValueError(
                    f"{where} has shape {leaf.shape}, but needs a row for each of the {rows} "
                    "indices. Let the residual close over what all rows share"
                )
            data[place], leaf = leaf, None
        shared.append(leaf)
    takes_arg = _takes_arg(label, blocks, len(examples))
    block = [1 if loss is None else loss.block]

    def flat(own: list[Array], row: list[Array], shared: list) -> Array:
        given = dict(zip(data, row, strict=True))
        arg = jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(shared)])
        try:
            values = blocks.residual(*own, arg) if takes_arg else blocks.residual(*own)
        except Exception as error:
            shapes = dict(enumerate(zip(blocks._names, (b.shape for b in own), strict=True)))
            error.add_note(
                f"{label} is traced by JAX for one row, so it must use jax.numpy. It was given "
                f"blocks {list(shapes.values())}, and arg shaped {jax.tree.map(jnp.shape, arg)}"
            )
            raise
        leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(values)]
        if not sum(leaf.size for leaf in leaves):
            raise ValueError(f"{label} must return at least one number, but returned {values!r}")
        if loss is not None and any(leaf.size % loss.block for leaf in leaves):
            raise ValueError(
                f"loss has block={loss.block}, which must divide the size of each array that "
                f"{label} returns for one row; their sizes are {[leaf.size for leaf in leaves]}"
            )
        # A complex residual is two real ones; a loss sees them as one block.
        paired = loss is not None and any(map(jnp.iscomplexobj, leaves))
        block[0] = 1 if loss is None else loss.block * (1 + paired)
        leaves = [
            jnp.stack([a.real, jnp.imag(a)], axis=1).ravel() if paired or jnp.iscomplexobj(a) else a
            for a in leaves
        ]
        return jnp.concatenate(leaves, dtype=float_width(leaves, own))

    row = [
        jax.ShapeDtypeStruct(array.shape[1:], jax.dtypes.canonicalize_dtype(array.dtype))
        for array in data.values()
    ]
    function = snapshot(label, flat, (examples, row), shared)
    inputs = [*function.constants, *[np.float32(0)] * len(examples), *data.values()]
    check_integer_arithmetic(label, function.program.jaxpr, inputs)
    return function, list(data.values()), block[0]


def _takes_arg(label: str, blocks: ResidualBlocks, count: int) -> bool:
    try:
        signature = inspect.signature(blocks.residual)
    except (TypeError, ValueError):  # it has none to check
        return True
    for takes in (False, True) if blocks.args is None else (True,):
        try:
            signature.bind(*[None] * (count + takes))
        except TypeError:
            continue
        return takes
    raise TypeError(
        f"{label} must take a block for each of its indices, {list(blocks._names)}, and then "
        f"a row of args; it takes {signature}"
    )


def traced_retraction(key: str, block: Any, count: int, retract: Any, tangent: Any) -> Unknown:
    if retract is None:
        if tangent is not None:
            raise ValueError(f"tangent[{key!r}] describes the steps of retract[{key!r}]; pass both")
        return Unknown(block.shape)
    name = f"retract[{key!r}]"
    check_function(name, retract, "(block, step)")
    shape = block.shape if tangent is None else as_array(f"tangent[{key!r}]", tangent).shape
    if tangent is not None and len(shape) > 1 and shape[0] == count:  # the steps of all blocks
        shape = shape[1:]

    def move(block: Array, step: Array, _: None) -> Array:
        try:
            moved = jnp.asarray(retract(block, step))
        except Exception as error:
            error.add_note(
                f"{name} moves one block, shaped {block.shape}, by a step shaped {step.shape}. "
                f"tangent[{key!r}] is an example of such a step"
            )
            raise
        if moved.shape != block.shape:
            raise ValueError(f"{name} must return one block, {block.shape}, not {moved.shape}")
        return moved

    return Unknown(
        shape, snapshot(name, move, (block, jax.ShapeDtypeStruct(shape, block.dtype)), None)
    )
