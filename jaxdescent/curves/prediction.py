"""The fitted curves at any `x`, and their standard errors."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdescent.curves.members import Field, map_members, take, take_all
from jaxdescent.curves.model import Model, trace_model
from jaxdescent.curves.widths import at_width, is_staged
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import is_traced
from jaxdescent.runtime.members import store_chunk
from jaxdescent.runtime.tracing import Closed

_CHUNK_VALUES = 2**19


def evaluate(model: Model, x: Any, values: Any, covariance: Any = None) -> PyTree:
    """Each member's curve; with a covariance, that and its standard error."""
    batch, staged = values.shape[:-1], is_staged(x, values, covariance)
    traced = trace_model(model, x, batch, values, staged)
    if is_traced(traced.closed) and not staged:
        staged, traced = True, trace_model(model, x, batch, values, True)
    dtype, count = traced.dtype, math.prod(batch)
    spread = None if covariance is None else Field("covariance", covariance, 2, batch, dtype)
    fields = traced.fields, Field("params", values, 1, batch, dtype), spread
    with at_width(dtype):
        if staged or not count:
            results = _evaluate(traced.closed, *take_all(fields))
        else:
            size = min(count, max(_CHUNK_VALUES // max(traced.closed.shapes.size, 1), 1))
            results = None
            for start in range(0, count, size):
                members = np.minimum(np.arange(start, start + size), count - 1)
                chunk = jax.device_get(_evaluate(traced.closed, *take(fields, members)))
                results = store_chunk(results, chunk, start, count)
    return jax.tree.map(lambda array: array.reshape(batch + array.shape[1:]), results)


@compiled
def _evaluate(model: Closed, own: tuple, common: tuple) -> PyTree:
    def of_member(member: tuple) -> PyTree:
        x, values, covariance = member

        def curve(values: Array) -> Array:
            return model(x, list(values))

        if covariance is None:
            return curve(values)
        slopes = jax.jacfwd(curve)(values)

        def error(slopes: Array) -> Array:
            # Autodiff gives 0·∞ where a point does not depend on a parameter, as for 0 ** power.
            slopes = jnp.where(jnp.isnan(slopes), 0, slopes)
            is_open = jnp.isinf(covariance)
            variance = jnp.sum((slopes @ jnp.where(is_open, 0, covariance)) * slopes, axis=-1)
            unknown = jnp.abs(slopes) @ jnp.diagonal(is_open).astype(slopes.dtype) > 0
            return jnp.where(unknown, jnp.inf, jnp.sqrt(jnp.maximum(variance, 0)))

        if slopes.dtype.kind == "c":
            return curve(values), jax.lax.complex(error(slopes.real), error(slopes.imag))
        return curve(values), error(slopes)

    return map_members(of_member, own, common)
