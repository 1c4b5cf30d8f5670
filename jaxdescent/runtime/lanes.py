"""A batch in a few lanes, each of which takes the next member as soon as its own has finished."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdescent.runtime.trees import select, zeros_like_shapes

if TYPE_CHECKING:
    from jaxdescent.runtime.loops import Loop

# The budget for one array across all lanes, which leaves room in L2 for several of them.
_CACHE_BYTES = 256 * 1024
_FEWEST_LANES, MOST_LANES = 16, 128
_MEMBERS_PER_LANE = 200


def count_lanes(loop: "Loop", operands: Sequence[Array]) -> int:
    """How many members fit in a CPU's cache together, judged by the largest array of one."""
    made = [out.aval for equation in loop.body.equations() for out in equation.outvars]
    made = [aval for aval in made if isinstance(aval, jax.core.ShapedArray)]
    pairs = zip(operands, loop.axes, strict=True)
    own = [math.prod(operand.shape[sum(has) :]) for operand, has in pairs if any(has)]
    width = max((aval.dtype.itemsize for aval in made), default=8)
    fitting = _CACHE_BYTES // (width * max(1, *own, *(aval.size for aval in made), 1))
    if fitting < 4:  # members this large fill the vector units alone, and run best with branches
        return 1
    lanes = min(loop.count, _power_of_two(min(MOST_LANES, fitting)))
    if loop.repeats:
        # All lanes run on until the last member is done, so each should get through many.
        lanes = min(lanes, max(_FEWEST_LANES, _power_of_two(loop.count // _MEMBERS_PER_LANE)))
    return lanes


def _power_of_two(most: int) -> int:
    return 1 << max(most.bit_length() - 1, 0)


def run(loop: "Loop", operands: list[Array], lanes: int) -> list[Array]:
    """The loop's results and log, with one leading axis over the members."""
    count = loop.count
    constant_axes, other_axes = loop.split([0 if any(has) else None for has in loop.axes])
    step = jax.vmap(loop.step, (constant_axes, 0), axis_size=lanes)

    def load(members: Int[Array, " lanes"]) -> tuple[list[Array], list[Array]]:
        constants, rest = loop.split(loop.fetch(operands, members))
        begin = jax.vmap(lambda rest: list(loop.begin(*rest)), (other_axes,), axis_size=lanes)
        return constants, begin(rest)

    def advance(carry: tuple) -> tuple:
        members, fresh, finished, state, stores = carry
        constants, initial = load(members)
        new = step(constants, select(fresh, initial, state))
        places = [(members,)] * len(new.result) + [(members, new.row)] * len(new.record)
        # An idle lane holds a member past the end, so what it writes is dropped.
        stores = [
            store.at[place].set(value, mode="drop", wrap_negative_indices=False)
            for store, place, value in zip(stores, places, new.result + new.record, strict=True)
        ]
        done = new.done & (members < count)
        queue = finished + _running_count(done)
        members = jnp.where(done, queue + (lanes - 1), members)
        return members, done & (members < count), queue[-1], new.state, stores

    members = jnp.asarray(np.arange(lanes, dtype=np.int32))
    state = zeros_like_shapes(load(members)[1])
    start = (members, jnp.ones(lanes, bool), jnp.int32(0), state, loop.blank(count))
    return lax.while_loop(lambda carry: carry[2] < count, advance, start)[4]


def _running_count(flags: Bool[Array, " lanes"]) -> Int[Array, " lanes"]:
    if len(flags) == 1 or len(flags) > MOST_LANES:
        return jnp.cumsum(flags, dtype=jnp.int32)
    # As a matrix product this needs no kernels of its own.
    return jnp.dot(np.tri(len(flags), dtype=np.float32), flags.astype(np.float32)).astype(np.int32)
