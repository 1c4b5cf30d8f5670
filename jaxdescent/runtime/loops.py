"""Loops that `jax.vmap` runs well.

Left alone, `vmap` advances a whole batch in lock-step until its slowest member is done. On a
CPU, `iterate` keeps a few lanes busy instead: as many as fit in cache, each taking the next
member as soon as its own has finished.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, PyTree

from jaxdescent.runtime.platforms import by_platform
from jaxdescent.runtime.tracing import Closed, close
from jaxdescent.runtime.trees import all_finite, packers, select, silenced, zeros_like_shapes

# The budget for one array across all lanes, which leaves room in L2 for several of them.
_CACHE_BYTES = 256 * 1024
_FEWEST_LANES, MOST_LANES = 16, 128
_MEMBERS_PER_LANE = 200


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

    The body may be run again on a state that is done, and that turn is thrown away. Nothing
    is differentiated: callers attach a derivative of their own.
    """
    state = jax.tree.map(jnp.asarray, state)
    closed = close(body, state)
    operands, structure = jax.tree.flatten((closed, state))
    loop = _Loop(structure, closed.shapes, rows, closed.program.jaxpr.effects)
    return _mapped(loop, (), [()] * len(operands))(*map(lax.stop_gradient, operands))


def in_chunks(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, which `vmap` will run in pieces that fit in cache.

    Derivatives are those of `function`, except that they are zero for a member whose result
    (or its `cost`, if it has one) is not finite, so that it cannot spoil those of its batch.
    """
    captured, closed = close(function).split()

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


class _Loop(NamedTuple):
    structure: Any  # of (body, state)
    turn: Iteration  # shapes only
    rows: int
    effects: Any

    def outputs(self, *batch: int) -> tuple[PyTree, PyTree]:
        def zeros(tree: PyTree, *axes: int) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.zeros((*axes, *leaf.shape), leaf.dtype), tree)

        return zeros(self.turn.result, *batch), zeros(self.turn.record, *batch, self.rows)

    def run_one(self, operands: list[Array]) -> tuple[PyTree, PyTree]:
        body, state = jax.tree.unflatten(self.structure, operands)
        if state is None:
            return body(state).result, None

        # Each array that a loop carries is set up by a task of its own, and more than eight
        # tasks at once wake another thread, which takes longer than a small solve.
        result, log = self.outputs()
        small = _lanes(body, []) >= _FEWEST_LANES
        pack, unpack = packers((state, result)) if small else (tuple, tuple)

        def advance(carry: tuple) -> tuple:
            turn = body(unpack(carry[1])[0])
            log = jax.tree.map(lambda log, new: log.at[turn.row].set(new), carry[2], turn.record)
            return turn.done, pack((turn.state, turn.result)), log

        start = (jnp.array(False), pack((state, result)), log)
        _, packed, log = lax.while_loop(lambda carry: ~carry[0], advance, start)
        return unpack(packed)[1], log


def _mapped(loop: _Loop, sizes: tuple[int, ...], axes: list[tuple[bool, ...]]) -> Callable:
    """`loop` under nested `vmap`s of these `sizes`; `axes` says which ones each operand has."""

    @custom_vmap
    def run(*operands: Array) -> PyTree:
        shapes = jax.eval_shape(lambda: loop.outputs(*sizes))
        return by_platform(partial(_run, loop, sizes, axes), list(operands), shapes, loop.effects)

    @run.def_vmap
    def _(size: int, batched: list[bool], *operands: Array) -> tuple[PyTree, PyTree]:
        nested = [(outer, *inner) for outer, inner in zip(batched, axes, strict=True)]
        outputs = _mapped(loop, (size, *sizes), nested)(*operands)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return run


def _run(
    loop: _Loop,
    sizes: tuple[int, ...],
    axes: list[tuple[bool, ...]],
    operands: list[Array],
    on_cpu: bool,
) -> PyTree:
    if not sizes:
        return loop.run_one(operands)
    count = math.prod(sizes)
    if count == 0:
        return loop.outputs(*sizes)
    own = [any(has) for has in axes]

    def fetch(member: Int[Array, "*lanes"]) -> list[Array]:
        # Operands are indexed, never broadcast: one that an axis shares is stored once.
        place = jnp.unravel_index(member, sizes) if len(sizes) > 1 else (member,)
        return [
            operand.at[tuple(i for i, on in zip(place, has, strict=True) if on)].get(
                mode="clip", wrap_negative_indices=False
            )
            if any(has)
            else operand
            for operand, has in zip(operands, axes, strict=True)
        ]

    lanes = count  # an accelerator wants all the parallel work that it can get
    if on_cpu:
        body, state = jax.tree.unflatten(loop.structure, operands)
        pairs = zip(operands, axes, strict=True)
        own_sizes = [math.prod(a.shape[sum(has) :]) for a, has in pairs if any(has)]
        lanes = min(count, _lanes(body, own_sizes))
        if state is not None:
            # All lanes run on until the last member is done, so each should get through many.
            lanes = min(lanes, max(_FEWEST_LANES, _power_of_two(count // _MEMBERS_PER_LANE)))
    if lanes == 1:
        outputs = lax.map(lambda member: loop.run_one(fetch(member)), jnp.arange(count))
    else:
        outputs = _run_lanes(loop, fetch, own, count, lanes)
    return jax.tree.map(lambda leaf: leaf.reshape((*sizes, *leaf.shape[1:])), outputs)


def _lanes(body: Closed, operand_sizes: list[int]) -> int:
    """How many members fit in cache together, judged by the largest array of one."""
    made = [out.aval for equation in body.program.equations() for out in equation.outvars]
    made = [aval for aval in made if isinstance(aval, jax.core.ShapedArray)]
    width = max((aval.dtype.itemsize for aval in made), default=8)
    largest = max(1, *operand_sizes, *(aval.size for aval in made)) * width
    lanes = min(MOST_LANES, _CACHE_BYTES // largest)
    # Members this large fill the vector units alone, and run best with real branches.
    return 1 if lanes < 4 else _power_of_two(lanes)


def _power_of_two(most: int) -> int:
    return 1 << max(most.bit_length() - 1, 0)


def _run_lanes(loop: _Loop, fetch: Callable, own: list[bool], count: int, lanes: int) -> PyTree:
    body_axes, state_axes = jax.tree.unflatten(loop.structure, [0 if on else None for on in own])

    def load(members: Int[Array, " lanes"]) -> tuple[Closed, PyTree]:
        body, state = jax.tree.unflatten(loop.structure, fetch(members))
        return body, jax.vmap(lambda one: one, (state_axes,), axis_size=lanes)(state)

    def advance(carry: tuple) -> tuple:
        members, fresh, finished, state, results, log = carry
        body, initial = load(members)
        step = jax.vmap(lambda body, state: body(state), (body_axes, 0), axis_size=lanes)
        turn = step(body, select(fresh, initial, state))

        # An idle lane holds a member past the end, so what it writes is dropped.
        def keep(store: Array, new: Array, *place: Array) -> Array:
            return store.at[place].set(new, mode="drop", wrap_negative_indices=False)

        results = jax.tree.map(lambda a, b: keep(a, b, members), results, turn.result)
        log = jax.tree.map(lambda a, b: keep(a, b, members, turn.row), log, turn.record)
        done = turn.done & (members < count)
        queue = finished + _running_count(done)
        members = jnp.where(done, queue + (lanes - 1), members)
        return members, done & (members < count), queue[-1], turn.state, results, log

    members = jnp.asarray(np.arange(lanes, dtype=np.int32))
    state = zeros_like_shapes(load(members)[1])
    start = (members, jnp.ones(lanes, bool), jnp.int32(0), state, *loop.outputs(count))
    return lax.while_loop(lambda carry: carry[2] < count, advance, start)[4:]


def _running_count(flags: Bool[Array, " lanes"]) -> Int[Array, " lanes"]:
    if len(flags) == 1 or len(flags) > MOST_LANES:
        return jnp.cumsum(flags, dtype=jnp.int32)
    # As a matrix product this needs no kernels of its own.
    return jnp.dot(np.tri(len(flags), dtype=np.float32), flags.astype(np.float32)).astype(np.int32)
