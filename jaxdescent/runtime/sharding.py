"""Spreading the leading axis of data over the devices of a mesh, and bringing results back."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxdescent.runtime.compiling import compiled

AXIS = "members"


def flat_mesh(mesh: Any) -> Mesh | None:
    """The user's mesh, as one axis named `AXIS` over all its devices."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, such as "
            f"jax.make_mesh((jax.device_count(),), ('devices',)), not {type(mesh).__name__}"
        )
    return Mesh(mesh.devices.reshape(-1), (AXIS,))


def round_up(count: int, mesh: Mesh | None) -> int:
    """The least length from `count` up that the mesh divides evenly."""
    devices = 1 if mesh is None else mesh.size
    return -(-count // devices) * devices


def spread(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Host arrays, split along their first axis. Every process passes the same values."""
    if mesh is None:
        return tree
    sharding = NamedSharding(mesh, PartitionSpec(AXIS))
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree
    )


def collect(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Arrays on the mesh, as whole NumPy arrays in every process."""
    if mesh is not None and mesh.is_multi_process:
        tree = _replicated(tree, NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(np.asarray, tree)


@compiled
def _replicated(tree: PyTree, sharding: NamedSharding) -> PyTree:
    return jax.lax.with_sharding_constraint(tree, sharding)


def on_each_device(mesh: Mesh | None, function: Callable, own: PyTree, *shared: PyTree) -> PyTree:
    """`function(own, *shared)` for each device's part of `own`, joined along the first axis."""
    if mesh is None:
        return function(own, *shared)
    split, whole = PartitionSpec(AXIS), [PartitionSpec()] * len(shared)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(split, *whole), out_specs=split, check_vma=False
    )(own, *shared)


def sum_over_devices(mesh: Mesh | None, function: Callable, own: PyTree, *shared: PyTree) -> PyTree:
    if mesh is None:
        return function(own, *shared)

    def with_axis(*arguments: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[None], function(*arguments))

    parts = on_each_device(mesh, with_axis, own, *shared)
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), parts)


def map_members(function: Callable, members: PyTree, shared: PyTree, mesh: Mesh | None) -> PyTree:
    """`function(member, shared)` under `vmap`, each device running its own part on its own."""
    arrays, static = eqx.partition(shared, eqx.is_array)

    def local(members: PyTree, arrays: PyTree) -> PyTree:
        return jax.vmap(lambda member: function(member, eqx.combine(arrays, static)))(members)

    return on_each_device(mesh, local, members, arrays)
