"""What `factorize` returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxdescent.core.solver.solution import History, Result
from jaxdescent.core.solver.status import Status, describe
from jaxdescent.lowrank.determinacy import is_free
from jaxdescent.lowrank.inputs import as_real, in_floats, read_matrix
from jaxdescent.lowrank.normalized import fit_all_columns
from jaxdescent.lowrank.observations import Observations
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import as_array, is_traced

_FLOAT32 = (
    " Under jit, vmap or grad, or on an accelerator, float32 may be the cause: "
    'call jax.config.update("jax_enable_x64", True) and pass float64, or add a ridge.'
)


class Factorization(Result):
    """matrix ≈ left @ right.T. Under `vmap` every field gains an axis.

    Attributes:
        left, right: Without a ridge, the one with fewer rows has orthonormal columns.
        rms: The root of the weighted mean squared error over the observed entries.
        cost: ½ Σ weight·error² + ½ ridge·(‖left‖² + ‖right‖²).
        status: A value of `Status`, for the start that was kept; `message` puts it in words.
        success: Whether that start reached a minimum. It may be a local one: see `agreeing`.
        starts: How many starts were run.
        agreeing: How many of them ended at this cost.
        steps: The trial points of all starts together.
        undetermined_rows, undetermined_columns: Those with fewer entries than the rank.
        history: If asked for, the last solve of the kept start; `x` is the shorter factor.
    """

    left: Float[Array, "m rank"]
    right: Float[Array, "n rank"]
    rms: Float[Array, ""]
    cost: Float[Array, ""]
    status: Int[Array, ""]
    success: Bool[Array, ""]
    starts: Int[Array, ""]
    agreeing: Int[Array, ""]
    steps: Int[Array, ""]
    undetermined_rows: Bool[Array, " m"]
    undetermined_columns: Bool[Array, " n"]
    history: History | None
    _ridge: Float[Array, ""]
    _pattern: tuple[Array, ...]  # (mask,), or (mask, rows, columns)

    @property
    def message(self) -> str:
        """Why the kept start stopped; for a batch, a count of each reason."""
        lost = np.isin(self.status, (Status.STALLED, Status.MAX_STEPS)).any()
        return describe(self.status) + (_FLOAT32 if lost and self.rms.dtype == np.float32 else "")

    @property
    def completed(self) -> Float[Array, "m n"]:
        """left @ right.T: the fitted value of every entry, the observed ones included."""
        return jnp.matmul(self.left, jnp.swapaxes(self.right, -1, -2), precision="highest")

    def predict(self, rows: ArrayLike, columns: ArrayLike) -> Float[Array, "*shape"]:
        """`completed[rows, columns]`, without forming the matrix. NaN outside it."""
        rows, columns = jnp.broadcast_arrays(as_array("rows", rows), as_array("columns", columns))
        left, right = jnp.take(self.left, rows, axis=-2), jnp.take(self.right, columns, axis=-2)
        return jnp.sum(left * right, axis=-1)

    def coefficients(
        self, columns: Any, *, mask: ArrayLike | None = None, weights: ArrayLike | None = None
    ) -> Float[Array, "*count rank"]:
        """The rows that `right` would have for new columns, with `left` and the ridge as they are.

        Args:
            columns: One column, or a matrix of them in any form that `factorize` takes.
            mask, weights: As for `factorize`.
        """
        self._require_single("coefficients")
        m, shape, single = len(self.left), None, False
        if isinstance(columns, tuple):
            if len(columns) == 3 and np.size(columns[1]) and not is_traced(columns[1]):
                shape = (m, int(np.max(columns[1])) + 1)
        elif single := not hasattr(columns, "tocoo") and as_real("columns", columns).ndim == 1:
            columns, mask, weights = map(_as_column, (columns, mask, weights))
        observations = read_matrix(columns, mask, weights, shape).observations
        observations = in_floats(observations, self.left.dtype)
        if observations.shape[0] != m:
            raise ValueError(f"columns must have {m} rows, like left, not {observations.shape[0]}")
        found = coefficients_of(observations.sharded(None), self.left, self._ridge)
        return found[0] if single else found

    def undetermined(
        self, rows: ArrayLike | None = None, columns: ArrayLike | None = None
    ) -> Bool[np.ndarray, "*shape"]:
        """Whether the pattern of observations leaves an entry free, so that its value is arbitrary.

        The answer is for the entries (rows, columns), or for the whole matrix. It also finds
        what counting cannot, such as blocks that share too few rows. It is computed by NumPy, so
        call it outside `jit`.
        """
        self._require_single("undetermined")
        if (rows is None) != (columns is None):
            raise TypeError("pass both rows and columns, or neither")
        seen, *places = map(np.asarray, self._pattern)
        observed = (places[0][seen], places[1][seen]) if places else np.nonzero(seen)
        asked = None if rows is None else (as_array("rows", rows), as_array("columns", columns))
        shape = (len(self.left), len(self.right))
        return is_free((observed[0], observed[1]), shape, self.left.shape[1], asked)

    def _require_single(self, name: str) -> None:
        if self.left.ndim != 2:
            raise ValueError(
                f"{name} is for one factorisation, not a batch of shape {self.left.shape[:-2]}; "
                "take member k with jax.tree.map(lambda a: a[k], fit)"
            )


def _as_column(vector: Any) -> Any:
    """In its own kind of container, which may mark entries as missing."""
    if hasattr(type(vector), "to_frame"):
        return vector.to_frame(0)
    if vector is None or np.ma.isMaskedArray(vector):
        return vector if vector is None else vector[:, None]
    return as_real("columns", vector)[:, None]


@compiled
def coefficients_of(
    observations: Observations, left: Float[Array, "m rank"], ridge: Float[Array, ""] | None
) -> Float[Array, "n rank"]:
    # Scaled, so that no square overflows.
    unit = jax.lax.stop_gradient(jnp.abs(left).max())
    unit = jnp.where(unit > 0, unit, 1)
    ridge = None if ridge is None else ridge / unit / unit
    panels = observations.panels(in_order=True)
    return fit_all_columns(panels, left / unit, ridge, left.dtype)[0] / unit
