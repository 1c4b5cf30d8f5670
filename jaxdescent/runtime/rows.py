"""A small function mapped over very many rows, in the form that a CPU runs best."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from jaxdescent.runtime.tracing import close

SHORT = 12  # terms of a sum
_FEW_ROWS = 256


def over_rows(function: Callable[..., PyTree], rows: int) -> Callable[..., PyTree]:
    """`jax.vmap(function)`, for this many rows."""
    return jax.vmap(with_short_sums_unrolled(function) if rows > _FEW_ROWS else function)


def in_tiles(function: Callable[..., PyTree], most: int, *operands: PyTree) -> Any:
    """`jax.vmap(function)(*operands)`; on a CPU, at most this many rows at a time, in cache."""
    rows = len(jax.tree.leaves(operands)[0])
    mapped = over_rows(function, rows)
    if rows <= 2 * most or jax.default_backend() != "cpu":
        return mapped(*operands)
    tiles = -(-rows // most)
    size = -(-rows // tiles)
    examples = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), operands)
    closed = close(mapped, *examples)

    def fill(tile: Array, results: PyTree) -> PyTree:
        start = tile * size  # slices are clamped, so the last tile overlaps the one before it
        given = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), operands)
        put = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        # The branch keeps the work from being fused into the update, which one thread does.
        part = lax.cond(tile < tiles, lambda: closed(*given), lambda: zeros(size))
        return jax.tree.map(put, results, part)

    def zeros(count: int) -> PyTree:
        return jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), closed.shapes)

    return lax.fori_loop(np.int32(0), np.int32(tiles), fill, zeros(rows))


def with_short_sums_unrolled(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, whose short sums fuse with the operations around them.

    XLA hands a sum or a matrix product to a library once the array is large, however few terms
    each sum has. Under `vmap` the length of a 3-vector then costs many times its arithmetic.
    """

    def unrolled(*args: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(traced, []))

    return unrolled


def _evaluate(traced: Any, arguments: list[Array]) -> list[Array]:
    jaxpr = traced.jaxpr
    # JAX 0.12 counts constants among the inputs.
    inputs = [*jaxpr.constvars, *(var for var in jaxpr.invars if var not in jaxpr.constvars)]
    values = dict(zip(inputs, [*traced.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        values.update(
            zip(equation.outvars, _apply(equation, *map(read, equation.invars)), strict=True)
        )
    return [*map(read, jaxpr.outvars)]


def _apply(equation: Any, *operands: Any) -> list[Array]:
    primitive, params = equation.primitive, equation.params
    if primitive.name == "jit":
        return _evaluate(params["jaxpr"], list(operands))
    if primitive is lax.reduce_sum_p and _is_short(operands[0], params["axes"]):
        return [reduce(operator.add, _terms(operands[0], params["axes"]))]
    if primitive is lax.dot_general_p and _is_short(operands[0], params["dimension_numbers"][0][0]):
        summed, batch = params["dimension_numbers"]
        return [_product(operands, summed, batch, equation.outvars[0].aval.dtype)]
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def _is_short(array: Array, axes: Any) -> bool:
    return 0 < math.prod(jnp.shape(array)[axis] for axis in axes) <= SHORT


def _terms(array: Array, axes: Any) -> list[Array]:
    array = jnp.moveaxis(array, axes, range(len(axes)))
    count = math.prod(array.shape[: len(axes)])
    array = array.reshape(count, *array.shape[len(axes) :])
    return [lax.index_in_dim(array, k, keepdims=False) for k in range(count)]


def _product(operands: Any, summed: Any, batch: Any, dtype: Any) -> Array:
    left, right = (
        jnp.moveaxis(a.astype(dtype), (*s, *b), range(len(s) + len(b)))
        for a, s, b in zip(operands, summed, batch, strict=True)
    )
    first = len(summed[0]) + len(batch[0])
    left, right = (
        jnp.expand_dims(left, range(left.ndim, left.ndim + right.ndim - first)),
        jnp.expand_dims(right, range(first, left.ndim)),
    )
    axes = range(len(summed[0]))
    return reduce(operator.add, map(operator.mul, _terms(left, axes), _terms(right, axes)))
