"""A whole loop as one kernel on a CPU.

XLA runs each fused operation as a task of its own, which costs more than the arithmetic of a small
problem, and compiles each on its own. A call that is marked as small becomes one native function
instead, with real loops and branches. The mark is XLA's own and undocumented, so it is used only
for operations on which it has been tested. Results do not depend on it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxdescent.runtime.programs import Program, shape_of

OPERATIONS = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type
    copy cos cosh cummax cummin cumprod cumsum div dot_general dynamic_slice dynamic_update_slice
    eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite le lgamma log log1p
    digamma erf_inv optimization_barrier
    logistic lt max min mul ne neg not or pad pow reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_logical
    sign sin sinh slice split sqrt square squeeze stack stage stop_gradient sub tan tanh tile
    transpose unstack while xor
    closed_call custom_jvp_call custom_vjp_call custom_vmap_call jit
    """.split()  # noqa: SIM905
)
_TYPES = frozenset(map(np.dtype, ("?", "i1", "u1", "i4", "u4", "i8", "u8", "f4", "f8")))
# Past these sizes, XLA's own reductions and matrix products are the faster.
_LARGEST_ARRAY, _LARGEST_PRODUCT = 16_384, 32_768
_NEWEST_TESTED = (0, 12)


def fits_one_kernel(program: Program) -> bool:
    inputs: list[Any] = [*program.jaxpr.constvars, *program.jaxpr.invars]
    plain = all(var.aval.dtype in _TYPES for var in inputs) and not program.jaxpr.effects
    return plain and all(map(_fits, program.equations()))


def _fits(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in OPERATIONS:
        return False
    for var in equation.outvars:
        aval: Any = var.aval
        if aval.dtype not in _TYPES or aval.size > _LARGEST_ARRAY:
            return False
    if equation.primitive is lax.dot_general_p:
        left: Any = equation.invars[0].aval
        result: Any = equation.outvars[0].aval
        summed = equation.params["dimension_numbers"][0][0]
        return result.size * math.prod(left.shape[axis] for axis in summed) <= _LARGEST_PRODUCT
    return True


def as_kernel(function: Callable[..., list[Array]], *operands: Array) -> list[Array] | None:
    """`function(*operands)` in one kernel; None if a newer XLA turns out not to compile that."""

    # XLA aborts if its simplifications leave one of a kernel's arguments unused. So the arguments
    # are hidden from constant folding, and a result depends on each in a way that it cannot undo.
    def using_all(never: Array, *operands: Array) -> list[Array]:
        outputs = function(*operands)
        firsts = [one.ravel()[0] != 0 for one in operands if one.size]
        spoilt = never & functools.reduce(lax.bitwise_xor, firsts, np.True_)
        place = min(range(len(outputs)), key=lambda k: outputs[k].size or np.inf)
        outputs[place] = jnp.where(spoilt, jnp.zeros_like(outputs[place]), outputs[place])
        return [*outputs, spoilt]  # with a lone result, XLA would split its loop among threads

    def kernel(*operands: Array) -> list[Array]:
        hidden = lax.optimization_barrier([np.False_, *(one for one in operands if one.size)])

        def whole(never: Array, *given: Array) -> list[Array]:
            rest = iter(given)
            every = [next(rest) if one.size else jnp.zeros_like(one) for one in operands]
            return using_all(never, *every)

        outputs = jax.jit(whole)(*hidden)
        marked: Any = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
        return marked[:-1]

    if jax.__version_info__[:2] > _NEWEST_TESTED:
        try:
            jax.jit(kernel).lower(*(shape_of(jax.typeof(one)) for one in operands)).compile()
        except jax.errors.JaxRuntimeError:
            return None
    return kernel(*operands)
