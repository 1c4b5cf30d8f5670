"""Loops that `jax.vmap` runs well.

Left alone, `vmap` advances a whole batch in lock-step until its slowest member is done. On a
CPU, `iterate` runs small members one after another inside one kernel, and others in lanes.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool, Int, PyTree

from jaxdescent.runtime import kernels, lanes
from jaxdescent.runtime.programs import Program, shape_of
from jaxdescent.runtime.rewriting import for_kernel
from jaxdescent.runtime.tracing import as_one_call, close
from jaxdescent.runtime.trees import all_finite, silenced


class Iteration(NamedTuple):
    """What one pass of a loop's body gives back."""

    state: PyTree
    done: Bool[Array, ""]
    result: PyTree  # kept from the pass that is done
    row: Int[Array, ""] | None = None
    record: PyTree = None  # written to the log at `row`


def iterate(
    body: Callable[[PyTree], Iteration], state: PyTree, rows: int = 0
) -> tuple[PyTree, PyTree]:
    """Repeat `body` until it is done; return its last result and a log of `rows` records.

    `state` is the first state, or a function that makes it, which spares a batch from storing it.
    The body may be run again on a state that is done, and that pass is thrown away. Nothing
    is differentiated: callers attach a derivative of their own.
    """
    begin = close(lambda: jax.tree.map(jnp.asarray, state() if callable(state) else state))
    closed = close(as_one_call(body), jax.tree.map(shape_of, begin.shapes))
    shapes: Iteration = closed.shapes
    operands = [*map(lax.stop_gradient, [*closed.constants, *begin.constants])]
    outputs = _loop_p.bind(
        *operands,
        body=closed.program,
        begin=begin.program,
        constants=len(closed.constants),
        counts=tuple(len(jax.tree.leaves(part)) for part in shapes),
        rows=rows,
        sizes=(),
        axes=((),) * len(operands),
    )
    return jax.tree.unflatten(jax.tree.structure((shapes.result, shapes.record)), outputs)


def in_chunks(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, which `vmap` will run in pieces that fit in cache.

    Derivatives are those of `function`, except that they are zero for a member whose result
    (or its `cost`, if it has one) is not finite, so that it cannot spoil those of its batch.
    """
    captured, closed = close(as_one_call(function)).split()

    @jax.custom_jvp
    def run(constants: list[Array]) -> PyTree:
        whole = closed.with_constants(constants)
        return iterate(lambda _: Iteration(None, jnp.array(True), whole()), None)[0]

    @run.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        def differentiate(tangent: list[Array]) -> tuple:
            return jax.jvp(lambda own: closed.with_constants(own)(), primals, (tangent,))

        outputs = run(*primals)
        cost = getattr(outputs, "cost", outputs)
        usable = all_finite(cost)
        return outputs, silenced(usable, differentiate(silenced(usable, tangents[0]))[1])

    return run(captured)


@dataclasses.dataclass(frozen=True)
class Loop:
    """A loop on flat lists of arrays, under nested `vmap`s.

    Attributes:
        body: From the constants and the state to the leaves of an `Iteration`.
        begin: From the other operands to the first state.
        constants: How many operands are the body's.
        counts: How many leaves each field of the `Iteration` has.
        sizes: Of the `vmap`s, outermost first.
        axes: Which of those each operand has, as its leading axes.
    """

    body: Program
    begin: Program
    constants: int
    counts: tuple[int, ...]
    rows: int
    sizes: tuple[int, ...]
    axes: tuple[tuple[bool, ...], ...]

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    @property
    def repeats(self) -> bool:
        return self.counts[0] > 0

    def split(self, operands: list) -> tuple[list, list]:
        """Those of `body`, and those of `begin`."""
        return list(operands[: self.constants]), list(operands[self.constants :])

    def _grouped(self, leaves: list) -> Iteration:
        ends = np.cumsum(self.counts)
        state, done, result, row, record = (
            list(leaves[end - count : end]) for count, end in zip(self.counts, ends, strict=True)
        )
        return Iteration(state, done[0], result, row[0] if row else None, record)

    def step(self, constants: list[Array], state: list[Array]) -> Iteration:
        return self._grouped(self.body(*constants, *state))

    def types(self, *batch: int) -> list[Any]:
        """Those of the results and then the log, with these leading axes."""
        one = self._grouped([var.aval for var in self.body.jaxpr.outvars])
        shapes = [(a.shape, a.dtype) for a in one.result]
        shapes += [((self.rows, *a.shape), a.dtype) for a in one.record]
        return [jax.core.ShapedArray((*batch, *shape), dtype) for shape, dtype in shapes]

    def blank(self, *batch: int) -> list[Array]:
        return [jnp.zeros(one.shape, one.dtype) for one in self.types(*batch)]

    def fetch(self, operands: list[Array], member: Int[Array, "*lanes"]) -> list[Array]:
        """A member's own operands. They are indexed, never broadcast, so shared ones stay so."""
        place = jnp.unravel_index(member, self.sizes) if len(self.sizes) > 1 else (member,)
        return [
            operand.at[tuple(i for i, on in zip(place, has, strict=True) if on)].get(
                mode="clip", wrap_negative_indices=False
            )
            if any(has)
            else operand
            for operand, has in zip(operands, self.axes, strict=True)
        ]

    def run_one(self, operands: list[Array]) -> list[Array]:
        constants, rest = self.split(operands)
        state = list(self.begin(*rest))
        if not self.repeats:
            return self.step(constants, state).result

        def advance(carry: tuple) -> tuple:
            new = self.step(constants, carry[1])
            log = [
                lax.dynamic_update_index_in_dim(column, value, new.row, 0)
                for column, value in zip(carry[3], new.record, strict=True)
            ]
            return new.done, new.state, new.result, log

        blank, results = self.blank(), self.counts[2]
        start = (jnp.array(False), state, blank[:results], blank[results:])
        *_, result, log = lax.while_loop(lambda carry: ~carry[0], advance, start)
        return [*result, *log]

    def run_in_turn(self, *operands: Array) -> list[Array]:
        if not self.sizes:
            return self.run_one(list(operands))
        members = lax.iota(np.int32, self.count)
        return lax.map(lambda member: self.run_one(self.fetch(list(operands), member)), members)


def _run(*operands: Array, on_cpu: bool, **parameters: Any) -> list[Array]:
    loop, outputs = Loop(**parameters), None
    if not any(one.size for one in loop.types(*loop.sizes)):
        return loop.blank(*loop.sizes)
    if on_cpu and kernels.fits_one_kernel(loop.body) and kernels.fits_one_kernel(loop.begin):
        body, begin = map(for_kernel, (loop.body, loop.begin))
        plain = dataclasses.replace(loop, body=body, begin=begin)
        outputs = kernels.as_kernel(plain.run_in_turn, *operands)
    if outputs is None:
        # An accelerator wants all the parallel work that it can get.
        width = lanes.count_lanes(loop, operands) if on_cpu else loop.count
        arrays = [*map(jnp.asarray, operands)]
        outputs = loop.run_in_turn(*arrays) if width == 1 else lanes.run(loop, arrays, width)
    types = loop.types(*loop.sizes)
    return [output.reshape(one.shape) for output, one in zip(outputs, types, strict=True)]


def _types(*_: Any, **parameters: Any) -> tuple[list[Any], Any]:
    loop = Loop(**parameters)
    return loop.types(*loop.sizes), loop.body.jaxpr.effects


def _mapped(operands: list[Array], dims: list[int | None], **parameters: Any) -> tuple[list, list]:
    pairs = list(zip(operands, dims, strict=True))
    size = next(operand.shape[dim] for operand, dim in pairs if dim is not None)
    moved = [operand if dim is None else jnp.moveaxis(operand, dim, 0) for operand, dim in pairs]
    axes = tuple((dim is not None, *has) for dim, has in zip(dims, parameters["axes"], strict=True))
    nested = parameters | {"sizes": (size, *parameters["sizes"]), "axes": axes}
    outputs = _loop_p.bind(*moved, **nested)
    return outputs, [0] * len(outputs)


def _eagerly(*operands: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_loop_p.bind, **parameters))(*operands)


# As a primitive, the loop is traced once, and scheduled only when the platform is known.
_loop_p = Primitive("jaxdescent_loop")
_loop_p.multiple_results = True
_loop_p.def_effectful_abstract_eval(_types)
_loop_p.def_impl(_eagerly)
batching.primitive_batchers[_loop_p] = _mapped
mlir.register_lowering(_loop_p, mlir.lower_fun(partial(_run, on_cpu=False)))
mlir.register_lowering(_loop_p, mlir.lower_fun(partial(_run, on_cpu=True)), platform="cpu")
