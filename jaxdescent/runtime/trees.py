"""Pytrees as flat vectors, and choices between pytrees."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies in a flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree, batch_axes: int = 0) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jnp.shape(leaf)[batch_axes:] for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def flatten(self, tree: PyTree, dtype: Any = None, xp: Any = jnp) -> Float[Any, "*batch size"]:
        """By the array module `xp`. A lone leaf of the right type is not copied."""
        parts = []
        for leaf, shape in zip(self.structure.flatten_up_to(tree), self.shapes, strict=True):
            leaf = xp.asarray(leaf, dtype)
            parts.append(leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)))
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)

    def unflatten(self, vector: Float[Array, "*batch size"]) -> PyTree:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(vector[..., start:stop].reshape((*vector.shape[:-1], *shape)))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def select(condition: Bool[Array, "*batch"], chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`where` over two pytrees; the condition's axes are their leading ones."""

    def where(a: Array, b: Array) -> Array:
        spare = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        a, b, mask = jnp.broadcast_arrays(a, b, jnp.asarray(condition)[(..., *[None] * spare)])
        return jnp.where(mask, a, b)

    return jax.tree.map(where, chosen, otherwise)


def zeros_like_shapes(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def cast_like(tree: PyTree, example: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), tree, example)


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    by_shape = {}  # leaves of one shape share a pass
    for leaf in jax.tree.leaves(tree):
        by_shape[jnp.shape(leaf)] = jnp.isfinite(leaf) & by_shape.get(jnp.shape(leaf), True)
    return functools.reduce(jnp.logical_and, map(jnp.all, by_shape.values()), jnp.array(True))


@jax.custom_jvp
def in_one_pass(*vectors: Array) -> list[Array]:
    """The sum of each vector, or whether any entry of a boolean one is true, in one loop."""

    def combine(left: tuple, right: tuple) -> tuple:
        pairs = zip(left, right, strict=True)
        return tuple(a | b if a.dtype == bool else a + b for a, b in pairs)

    zeros = tuple(np.zeros((), vector.dtype) for vector in vectors)
    return list(lax.reduce(vectors, zeros, combine, (0,)))


@in_one_pass.defjvp
def _(vectors: tuple, tangents: tuple) -> tuple:
    # JAX's own rule fails where some of the vectors are constant.
    changes = [t.sum() if t.dtype != jax.dtypes.float0 else np.zeros((), t.dtype) for t in tangents]
    return in_one_pass(*vectors), changes


def silenced(usable: Bool[Array, ""], tangents: PyTree) -> PyTree:
    """Zero tangents for a failed member.

    Applied on the way in and on the way out, this keeps the member's NaNs from its batch, in
    forward and in reverse mode alike.
    """

    def silence(tangent: Array) -> Array:
        floating = jnp.issubdtype(tangent.dtype, jnp.inexact)
        return select(usable, tangent, jnp.zeros_like(tangent)) if floating else tangent

    return jax.tree.map(silence, tangents)
