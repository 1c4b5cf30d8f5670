"""Passes over every start in every view, a chunk at a time, so that features are never all held."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from jaxdescent.landmarks.dataset import Views
from jaxdescent.landmarks.mean_shape import Mean
from jaxdescent.landmarks.stages import Stage
from jaxdescent.landmarks.starts import Estimates
from jaxdescent.runtime.sharding import collect, on_each_device, round_up, spread
from jaxdescent.sdm.regression import Moments, accumulate

_CHUNK_ROWS = 2048


@dataclasses.dataclass(frozen=True)
class Sweeper:
    views: Views
    mean: Mean
    mesh: Mesh | None

    def chunks(
        self, function: Callable[..., PyTree], part: PyTree, estimates: Estimates
    ) -> Iterator[tuple[np.ndarray, PyTree]]:
        """Views, and for their starts `function(part, crop, mean, shape, previous)` in rows."""
        count, starts, _ = estimates.shapes.shape
        chunks = -(-count * starts // _CHUNK_ROWS)
        length = round_up(-(-count // chunks), self.mesh)
        part, mean = collect(part, None) if self.mesh else part, self.mean.astype(np.complex64)
        for first in range(0, count, length):
            rows = np.minimum(first + np.arange(length), count - 1)
            shapes = [array[rows].astype(np.complex64) for array in estimates]
            data = spread((self.views.pixels(rows), *shapes), self.mesh)
            results = collect(_map(function, self.mesh, part, mean, data), self.mesh)
            rows = rows[: count - first]
            yield rows, jax.tree.map(partial(_first_rows, count=len(rows)), results)

    def advance(self, stage: Stage, estimates: Estimates) -> Estimates:
        moved = np.concatenate([rows for _, rows in self.chunks(Stage.__call__, stage, estimates)])
        return estimates._replace(shapes=moved.reshape(estimates.shapes.shape))

    def errors(self, estimates: Estimates) -> Float[np.ndarray, "views starts"]:
        """The mean distance to the labelled points, as a fraction of the object's size."""
        return np.nanmean(np.abs(estimates.shapes - self.views.truth[:, None]), axis=-1)


def _first_rows(array: np.ndarray, count: int) -> np.ndarray:
    return array[:count].reshape(-1, *array.shape[2:])


@partial(jax.jit, static_argnums=(0, 1))
def _map(function: Callable, mesh: Mesh | None, part: PyTree, mean: Array, data: Any) -> PyTree:
    def on_device(data: Any, part: PyTree, mean: Array) -> PyTree:
        def on_view(view: Any) -> PyTree:
            crop = view[0].astype(jnp.float32)
            return lax.map(lambda start: function(part, crop, mean, *start), view[1:], batch_size=8)

        with jax.default_matmul_precision("highest"):
            return lax.map(on_view, data)

    return on_each_device(mesh, on_device, data, part, mean)


class Sums:
    """The regression sums of rows that arrive in any number, gathered in blocks of one size."""

    def __init__(self, features: int, outputs: int, mesh: Mesh | None, block: int = 1024) -> None:
        self.mesh, self.filled = mesh, 0
        self.widths, self.block = (features, outputs), round_up(block, mesh)
        self.moments = jax.tree.map(np.asarray, Moments.zeros(features, outputs, jnp.float32))
        self._new_block()

    def add(self, features: np.ndarray, targets: np.ndarray) -> None:
        while taken := min(len(features), self.block - self.filled):
            rows = slice(self.filled, self.filled + taken)
            self.features[rows], self.targets[rows] = features[:taken], targets[:taken]
            features, targets = features[taken:], targets[taken:]
            self.filled += taken
            if self.filled == self.block:
                self._flush()

    def total(self) -> Moments:
        if self.filled:
            self._flush()
        return collect(self.moments, self.mesh) if self.mesh else self.moments

    def _flush(self) -> None:
        real = (np.arange(self.block) < self.filled).astype(np.float32)
        rows = spread((self.features, self.targets, real), self.mesh)
        # Waiting keeps blocks from queueing up in memory.
        self.moments = jax.block_until_ready(accumulate(self.moments, *rows))
        self._new_block()

    def _new_block(self) -> None:
        self.features, self.targets = (np.zeros((self.block, n), np.float32) for n in self.widths)
        self.filled = 0
