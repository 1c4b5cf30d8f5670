"""Training samples: kept on the host, and sent through compiled code a chunk at a time."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from jaxdescent.core.linear.dense import Vector
from jaxdescent.core.problems.formulation import Formulation, Function, checked, example_of
from jaxdescent.core.problems.functions import Flat
from jaxdescent.core.problems.residuals import ResidualProblem
from jaxdescent.runtime import checks
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import as_parameters, float_width
from jaxdescent.runtime.members import AUTO, count_members, split_members, store_chunk
from jaxdescent.runtime.sharding import collect, flat_mesh, round_up, spread
from jaxdescent.runtime.snapshots import snapshot, snapshot_of
from jaxdescent.runtime.tracing import Closed
from jaxdescent.runtime.trees import Layout
from jaxdescent.sdm.cascade import flat_difference
from jaxdescent.sdm.partitions import Features, Partition
from jaxdescent.sdm.regression import Moments, accumulate

_CHUNK_ELEMENTS = 1 << 22


class Sample(NamedTuple):
    x: Flat
    solution: Flat
    args: PyTree  # its own part
    region: Array


class Task(eqx.Module):
    """What all samples share."""

    residual: Closed  # of a point and of a sample's own args
    retract: Closed | None
    difference: Closed | None
    layout: Layout = eqx.field(static=True)

    def problem(self, sample: Sample) -> ResidualProblem:
        x = self.layout.unflatten(sample.x)
        tangent = None if self.difference is None else self.difference.shapes
        formulation = Formulation(x, sample.x.dtype, None, self.retract, tangent)
        return formulation.residual_problem(lambda x: self.residual(x, sample.args))

    def features(self, sample: Sample) -> Features:
        return self.problem(sample).features(sample.x)

    def update(self, sample: Sample) -> Vector:
        points = map(self.layout.unflatten, (sample.solution, sample.x))
        return flat_difference(self.difference, *points).astype(sample.x.dtype)

    def region(self, sample: Sample, partition: Partition) -> Array:
        x = self.layout.unflatten(sample.x)
        return partition._region(x, self.update(sample), self.features(sample))

    def error(self, sample: Sample) -> Float[Array, ""]:
        """The squared distance to the solution, over the entries that are known."""
        update = self.update(sample)
        return jnp.sum(jnp.where(jnp.isnan(update), 0, update) ** 2)


def _regression_row(task: Task, sample: Sample) -> tuple[Features, Vector]:
    return task.features(sample), task.update(sample)


def _joint_row(task: Task, sample: Sample) -> tuple[Features, Vector]:
    features, update = _regression_row(task, sample)
    return jnp.concatenate([jnp.nan_to_num(update), features]), update[:1]


@compiled
def _each(function: Callable, task: Task, chunk: Sample, *shared: PyTree) -> PyTree:
    return jax.vmap(lambda sample: function(task, sample, *shared))(chunk)


@dataclasses.dataclass(frozen=True)
class Samples:
    """Estimates, in runs of equal length: one run for each problem."""

    task: Task
    x: np.ndarray
    region: np.ndarray
    solutions: np.ndarray
    args: PyTree
    mesh: Mesh | None
    difference: Function | None  # as the user gave it, for a cascade to keep
    chunk_size: int = 1

    def __len__(self) -> int:
        return len(self.x)

    def problem_of(self, rows: np.ndarray) -> np.ndarray:
        return rows // (len(self) // len(self.solutions))

    def take(self, rows: np.ndarray) -> Sample:
        problems = self.problem_of(rows)
        args = jax.tree.map(lambda leaf: leaf[problems], self.args)
        return Sample._make((self.x[rows], self.solutions[problems], args, self.region[rows]))

    def sizes(self) -> tuple[int, int]:
        """The lengths of an update and of the features."""
        one = jax.tree.map(lambda leaf: leaf[0], self.take(np.zeros(1, int)))
        update, features = jax.eval_shape(lambda: (self.task.update(one), self.task.features(one)))
        return update.size, features.size

    def chunks(
        self, function: Callable, *shared: PyTree, rows: np.ndarray | None = None
    ) -> Iterator[tuple[PyTree, np.ndarray]]:
        """function(task, sample, *shared) by chunks, each with a mask of its real rows."""
        count = len(self if rows is None else rows)
        for start in range(0, count, self.chunk_size):
            places = np.arange(start, start + self.chunk_size)
            real, places = places < count, np.minimum(places, count - 1)
            chunk = spread(self.take(places if rows is None else rows[places]), self.mesh)
            # Waiting keeps the queue of chunks, and so the memory, from growing.
            yield jax.block_until_ready(_each(function, self.task, chunk, *shared)), real

    def map(self, function: Callable, *shared: PyTree, out: PyTree = None) -> PyTree:
        """`function` of every sample. The arrays of `out`, if given, may be this set's own."""
        for index, (part, _) in enumerate(self.chunks(function, *shared)):
            out = store_chunk(out, collect(part, self.mesh), index * self.chunk_size, len(self))
        return out

    def moments(self, rows: np.ndarray | None = None, row: Callable = _regression_row) -> Moments:
        moments = None
        for (features, targets), real in self.chunks(row, rows=rows):
            if moments is None:
                zeros = Moments.zeros(features.shape[1], targets.shape[1], features.dtype)
                moments = jax.tree.map(np.asarray, zeros)
            moments = accumulate(moments, features, targets, spread(real, self.mesh))
        return collect(moments, self.mesh)

    def fit_partition(self, partition: Partition) -> Partition:
        return partition._fitted(self.sizes()[0], lambda: self.moments(row=_joint_row))

    def captured(self, partition: Partition) -> Partition:
        point = example_of(self.task.layout.unflatten(self.x[0]), self.x.dtype)
        return partition._captured(point, *self.sizes())

    def in_every_region(self, count: int) -> "Samples":
        region = np.tile(np.arange(count, dtype=np.int32), len(self))
        return dataclasses.replace(self, x=np.repeat(self.x, count, axis=0), region=region)


def read_sets(
    functions: tuple[Function, Function | None, Function | None],
    training: tuple[PyTree, PyTree, PyTree],
    validation: tuple[PyTree, PyTree, PyTree] | None,
    in_axes: PyTree,
    mesh: Mesh | None,
    chunk_size: int | None,
) -> list[Samples]:
    """The training samples, then any validation samples; `functions` are as in `Task`."""
    residual, retract, difference = functions
    checks.check_function("residual", residual, "(x, args)", optional=False)
    if (retract is None) != (difference is None):
        raise ValueError("retract and difference must be given together")
    if chunk_size is not None:
        checks.check_count("chunk_size", chunk_size, 1)
    if validation is not None and (not isinstance(validation, tuple) or len(validation) != 3):
        raise TypeError("validation must be a tuple (starts, solutions, args)")
    given = [training] if validation is None else [training, validation]
    checks.check_untraced(given)
    return [_gather(functions, *data, in_axes, flat_mesh(mesh), chunk_size) for data in given]


def _task(
    residual: Function,
    retract: Function | None,
    difference: Function | None,
    point: PyTree,
    own: PyTree,
    shared: PyTree,
) -> Task:
    def of_sample(x: PyTree, own: PyTree, shared: PyTree) -> PyTree:
        return checked("residual", residual)(x, eqx.combine(own, shared))

    first = jax.tree.map(lambda leaf: leaf[0, ...], own)
    closed = snapshot("residual", of_sample, (point, first), shared)
    if retract is None or difference is None:
        return Task(closed, None, None, Layout.of(point))
    between = snapshot_of("difference", difference, point, point)
    step = example_of(between.shapes, jax.tree.leaves(point)[0].dtype)
    move = snapshot_of("retract", retract, point, step)
    return Task(closed, move, between, Layout.of(point))


def _gather(
    functions: tuple[Function, Function | None, Function | None],
    starts: PyTree,
    solutions: PyTree,
    args: PyTree,
    in_axes: PyTree,
    mesh: Mesh | None,
    chunk_size: int | None,
) -> Samples:
    starts, solutions = (
        as_parameters("starts", starts),
        as_parameters("solutions", solutions),
    )
    count, layout = count_members("solutions", solutions), Layout.of(solutions, 1)
    if count_members("starts", starts) != count or layout not in (
        Layout.of(starts, 1),
        Layout.of(starts, 2),
    ):
        raise ValueError(
            f"starts must be shaped like solutions, {Layout.of(solutions).shapes}, or have a "
            f"second axis of several starts for each; it has {Layout.of(starts).shapes}. "
            "Broadcast a start or a solution that all samples share"
        )
    dtype = float_width(starts, solutions, args)
    x, targets = (layout.flatten(tree, dtype, np) for tree in (starts, solutions))
    x = x.reshape(-1, layout.size)
    if np.isinf(targets).any():
        raise ValueError("solutions holds an infinity; mark an unknown entry with NaN")

    own, shared = split_members(args, count, in_axes)
    lengths = {
        leaf.shape[0] for leaf in jax.tree.leaves(shared) if np.ndim(leaf) and eqx.is_array(leaf)
    }
    nothing_split = in_axes is AUTO and lengths and not jax.tree.leaves(own)
    if nothing_split and (np.fmax.reduce(targets) > np.fmin.reduce(targets)).any():
        raise ValueError(
            f"args has no array with a first axis of {count}, one for each solution (it has "
            f"{sorted(lengths)}); pass in_axes=None if all samples do share args"
        )
    own = jax.tree.map(np.asarray, own)
    task = _task(*functions, example_of(layout.unflatten(x[0]), dtype), own, shared)
    samples = Samples(task, x, np.zeros(len(x), np.int32), targets, own, mesh, functions[2])
    if chunk_size is None:
        each = samples.sizes()[1] + sum(leaf[0].size for leaf in jax.tree.leaves(own))
        chunk_size = int(np.clip(_CHUNK_ELEMENTS // each, 64, 4096))
    return dataclasses.replace(samples, chunk_size=round_up(min(chunk_size, len(x)), mesh))
