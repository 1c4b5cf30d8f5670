"""What a solve returns."""

import dataclasses
from collections import Counter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdescent.core.solver.status import Status, describe
from jaxdescent.runtime.inputs import is_traced


class Result(eqx.Module):
    """Base of every result: a status, its message, and a `repr` that shows values."""

    status: eqx.AbstractVar[Int[Array, ""]]

    @property
    def message(self) -> str:
        """Why the solve stopped; for a batch, a count of each reason."""
        return describe(self.status)

    def __repr__(self) -> str:
        return describe_fields(self)


class History(eqx.Module):
    """Row k holds the state after k steps. Rows past the last step repeat the final state."""

    x: PyTree[Float[Array, "rows ..."]]
    cost: Float[Array, " rows"]
    gradient_norm: Float[Array, " rows"]


class Solution(Result):
    """The result of `least_squares` or `minimize`. Under `vmap` every field gains an axis.

    Attributes:
        x: The parameters, in the structure of `x0`. After a failure, the last finite point.
        cost: ½ Σ r² (or the robust cost, or the objective) at `x`.
        gradient_norm: The length of the gradient at `x`, without the components that a bound
            blocks. NaN after a cascade, which never differentiates.
        steps: How many trial points were evaluated after the start, rejected ones included.
        status: A value of `Status`; `message` puts it in words.
        success: Whether the status is `Status.CONVERGED`.
        history: A `History` if one was asked for.
        aux: With `has_aux=True`, what else the function returned at `x`.
    """

    x: PyTree[Float[Array, "..."]]
    cost: Float[Array, ""]
    gradient_norm: Float[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    success: Bool[Array, ""]
    history: History | None = None
    aux: PyTree = None


def describe_fields(module: eqx.Module) -> str:
    """A `repr` that shows small arrays by value, and large ones by shape."""
    lines = []
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if value is not None and not field.name.startswith("_"):
            text = _status_names(value) if field.name == "status" else _brief(value)
            lines.append(f"  {field.name}={text},\n")
    return f"{type(module).__name__}(\n{''.join(lines)})"


def _is_concrete(value: Any) -> bool:
    return eqx.is_array(value) and not is_traced(value)


def _status_names(status: Any) -> str:
    if not _is_concrete(status) or status.dtype.kind != "i":
        return _brief(status)
    counts = Counter(Status(code).name for code in np.ravel(status).tolist())
    if status.ndim == 0:
        return next(iter(counts))
    return "{" + ", ".join(f"{name}: {n}" for name, n in counts.most_common()) + "}"


class _Text(str):
    __repr__ = str.__str__


def _brief(tree: PyTree) -> str:
    def text(leaf: Any) -> _Text:
        if not eqx.is_array(leaf):
            return _Text(repr(leaf))
        if _is_concrete(leaf) and leaf.size <= 12:
            values = np.array2string(np.asarray(leaf), precision=6, separator=", ")
            return _Text(" ".join(values.split()))
        return _Text(f"{leaf.dtype}{list(leaf.shape)}")

    return " ".join(repr(jax.tree.map(text, tree)).split())
