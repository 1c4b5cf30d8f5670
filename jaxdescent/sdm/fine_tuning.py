"""Tuning all stages of a cascade together, by gradient descent through the residual."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxdescent.core.problems.formulation import Function
from jaxdescent.runtime import checks
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.members import AUTO
from jaxdescent.runtime.snapshots import snapshot_of
from jaxdescent.runtime.tracing import Closed
from jaxdescent.runtime.trees import all_finite, select
from jaxdescent.sdm.cascade import Cascade
from jaxdescent.sdm.partitions import Partition
from jaxdescent.sdm.progression import Maps, Progression, maps_of, moved
from jaxdescent.sdm.samples import Sample, Task, read_sets


def fine_tune(
    cascade: Cascade,
    residual: Function,
    starts: PyTree,
    solutions: PyTree,
    args: PyTree = None,
    *,
    key: PRNGKeyArray,
    optimizer: Any = None,
    steps: int = 500,
    batch_size: int = 256,
    partition: Partition | None = None,
    validation: tuple[PyTree, PyTree, PyTree] | None = None,
    in_axes: PyTree = AUTO,
    retract: Function | None = None,
    difference: Function | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Cascade:
    """Lower the error after the last stage, which `fit` reaches only one greedy stage at a time.

    The residual must be differentiable. If tuning does not lower the error (on `validation`,
    if that is given), the result has the original maps.

    Args:
        key: Draws the batches.
        optimizer: An Optax optimiser; by default Adam with a cosine schedule. It sees each map
            in units of its own size, and the error in units of that before tuning.
        partition: The one given to `fit`, if that had `select="cost"`.
        progress: Called with the steps done and their total.

    The other arguments are those of `fit`.
    """
    import optax  # slow to import

    if not isinstance(cascade, Cascade):
        raise TypeError(f"cascade must come from jd.sdm.fit, not {cascade!r}")
    checks.check_count("steps", steps, 1)
    checks.check_count("batch_size", batch_size, 1)
    sets = read_sets(
        (residual, retract, difference), (starts, solutions, args), validation, in_axes, None, None
    )
    if cascade._hinted:
        partition = cascade._partition
    elif partition is not None:
        partition = sets[0].fit_partition(partition)
    regions = 1 if partition is None else partition.count
    if (regions, *sets[0].sizes()) != (cascade.regions, *cascade.weights.shape[-2:]):
        raise ValueError(f"{cascade!r} does not match this residual and partition")
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    bias = cascade.biases is not None

    def measured(maps: Maps) -> Progression:
        progression = Progression(sets, partition, cascade._hinted, bias)
        for stage in zip(*maps, strict=True):
            progression.advance(stage)
        return progression

    stages = [maps_of(cascade, stage) for stage in range(cascade.stages)]
    original = jax.tree.map(lambda *parts: jnp.asarray(np.stack(parts)), *stages)
    before, samples = measured(original), Progression(sets[:1], partition, False, bias).sets[0]
    unit = max(before.errors[0][-1], 1e-6 * before.errors[0][0]) ** 2
    rechoose = samples.captured(partition) if cascade._hinted and partition else None

    change = jax.tree.map(jnp.zeros_like, original)
    state = optimizer.init(change)
    update = snapshot_of("optimizer", optimizer.update, change, state, change)
    draws = np.random.default_rng(checks.seed_of(key))
    for step in range(steps):
        batch = samples.take(draws.choice(len(samples), min(batch_size, len(samples)), False))
        change, state = _descend(
            update, change, state, original, samples.task, batch, rechoose, unit
        )
        if progress is not None:
            progress(step + 1, steps)
    after = measured(_changed(original, change))
    better = after if after.errors[-1][-1] < before.errors[-1][-1] else before
    return dataclasses.replace(better.cascade(), _pruning=cascade._pruning)


def _changed(original: Maps, change: Maps) -> Maps:
    """Changes are relative to each map's row, and to each stage's offsets: no offset, no change."""

    def add(part: Array, relative: Array) -> Array:
        return part + relative * jnp.sqrt(jnp.mean(part**2, axis=-1, keepdims=True))

    return jax.tree.map(add, original, change)


@compiled
def _descend(
    update: Closed,
    change: Maps,
    state: PyTree,
    original: Maps,
    task: Task,
    batch: Sample,
    rechoose: Partition | None,
    unit: float,
) -> tuple[Maps, PyTree]:
    def stage(sample: Sample, maps: Maps) -> tuple[Sample, None]:
        if rechoose is not None:
            sample = sample._replace(region=task.region(sample, rechoose))
        return moved(task, sample, maps)[0], None

    def error(change: Maps) -> Array:
        maps = _changed(original, change)
        return jax.vmap(lambda one: task.error(lax.scan(stage, one, maps)[0]))(batch).mean() / unit

    gradient = jax.grad(error)(change)
    updates, next_state = update(gradient, state, change)
    stepped = jax.tree.map(jnp.add, change, updates)
    return select(all_finite(gradient), (stepped, next_state), (change, state))
