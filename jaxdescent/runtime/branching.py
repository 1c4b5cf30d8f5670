"""Branches that stay cheap under `jax.vmap`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from jaxdescent.runtime.lanes import MOST_LANES
from jaxdescent.runtime.tracing import as_one_call, close
from jaxdescent.runtime.trees import select


@custom_vmap
def any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`; under `vmap`, whether it is true for any member, as one value for all.

    A loop on this condition spares the batch a masked copy of everything that it carries.
    """
    return flag


@any_member.def_vmap
def _(size: int, batched: list[bool], flags: Bool[Array, " size"]) -> tuple[Array, bool]:
    return any_member(flags.any()), False


def when(condition: Bool[Array, ""], function: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`lax.cond` for a costly branch that is seldom taken. Not differentiable.

    Under `vmap` only the members that ask for the branch pay for it, where `lax.cond` would
    run it for all.
    """
    captured, closed = close(as_one_call(function)).split()

    @custom_vmap
    def branch(condition: Array, constants: list[Array], otherwise: PyTree) -> PyTree:
        # Inside a call of its own, the program's literals cannot become operands of the rule.
        run = as_one_call(lambda constants: closed.with_constants(constants)())
        return lax.cond(condition, lambda: run(constants), lambda: otherwise)

    @branch.def_vmap
    def _(size: int, batched: list, condition: Array, constants: list, otherwise: PyTree) -> tuple:
        axes = jax.tree.map(lambda on: 0 if on else None, batched)
        spread = jax.vmap(lambda *parts: parts, (axes[0], axes[2]), axis_size=size)

        def serve(carry: tuple) -> tuple:
            waiting, values = carry
            lane = lax.argmax(waiting, 0, jnp.uint32)  # unsigned, so it needs no wrapping

            def put(old: Array, new: Array) -> Array:
                return lax.dynamic_update_index_in_dim(old, new, lane, 0)

            own = [
                lax.dynamic_index_in_dim(constant, lane, keepdims=False) if on else constant
                for constant, on in zip(constants, batched[1], strict=True)
            ]
            values = jax.tree.map(put, values, closed.with_constants(own)())
            return put(waiting, jnp.array(False)), values

        def all_at_once(waiting: Array, values: PyTree) -> PyTree:
            run = jax.vmap(lambda own: closed.with_constants(own)(), (axes[1],), axis_size=size)
            return lax.cond(
                waiting.any(), lambda: select(waiting, run(constants), values), lambda: values
            )

        start = spread(condition, otherwise)
        if size > MOST_LANES:  # a batch this wide is an accelerator's
            values = all_at_once(*start)
        else:
            values = lax.while_loop(lambda carry: carry[0].any(), serve, start)[1]
        return values, jax.tree.map(lambda _: True, values)

    return branch(condition, captured, otherwise)
