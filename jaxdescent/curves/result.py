"""What `curve_fit` returns."""

import dataclasses
import functools
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdescent.core.solver.solution import Result, describe_fields
from jaxdescent.core.solver.status import Status
from jaxdescent.curves import report
from jaxdescent.curves.model import Model, Traced
from jaxdescent.curves.parameters import Parameters
from jaxdescent.curves.plan import Member, Plan
from jaxdescent.curves.prediction import evaluate
from jaxdescent.curves.student import normal_factor, student_factor
from jaxdescent.curves.verdict import Estimate
from jaxdescent.runtime.checks import check_number
from jaxdescent.runtime.extras import require
from jaxdescent.runtime.inputs import array_module, is_traced

Numbers = Float[Array, "*members"]
Counts = Int[Array, "*members"]

# Up to this size the data are copied, so that a plot outlives the reuse of their buffer.
_COPIED_BYTES = 2**22


class Observed(NamedTuple):
    """The data of a fit, for its plots."""

    x: PyTree
    y: Any
    sigma: Any
    mask: Any


@dataclasses.dataclass(frozen=True)
class Setup:
    model: Model
    members: tuple[int, ...]  # the shape of the batch, before any vmap of the caller's
    fixed: tuple[str, ...]
    shared: tuple[str, ...]
    poisson: bool
    absolute: bool
    correlated: bool


class CurveFit(Result):
    """The result of `curve_fit`. Arrays are shaped like `y` without its last `ndim` axes.

    It unpacks as SciPy's does: `popt, pcov = fit`. Printing it gives a report.
    """

    _estimate: Estimate
    _observed: Observed
    _setup: Setup = eqx.field(static=True)

    @classmethod
    def of(
        cls, estimate: Estimate, model: Traced, fields: Member, given: Parameters, plan: Plan
    ) -> "CurveFit":
        def kept(leaf: Any) -> Any:
            small = isinstance(leaf, np.ndarray) and leaf.nbytes <= _COPIED_BYTES
            return leaf.copy() if small else leaf

        noise = fields.sigma or fields.matrix
        arrays = [field and field.array for field in (fields.y, noise, fields.mask)]
        kinds = plan.poisson, plan.absolute, fields.matrix is not None
        setup = Setup(model.model, fields.y.batch, tuple(given.fixed), given.shared, *kinds)
        return cls(estimate, jax.tree.map(kept, Observed(model.x, *arrays)), setup)  # type: ignore[call-arg]

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of the model's signature and of `covariance`."""
        return self._setup.model.signature.names

    @property
    def params(self) -> dict[str, Numbers]:
        """The fitted values by name; NaN for a member that could not be fitted at all."""
        return self._by_name(self._estimate.values)

    @property
    def errors(self) -> dict[str, Numbers]:
        """Standard errors: 0 if fixed or held by a bound, infinite if the data leave it open."""
        return self._by_name(self._estimate.errors)

    @property
    def on_bound(self) -> dict[str, Bool[Array, "*members"]]:
        """Whether each parameter ended on one of its bounds."""
        return self._by_name(self._estimate.on_bound)

    @property
    def covariance(self) -> Float[Array, "*members all all"]:
        return self._estimate.covariance

    @property
    def cost(self) -> Numbers:
        """½χ²; for counts, half the deviance; with a loss, the robust cost."""
        return self._estimate.cost[()]

    @property
    def points(self) -> Counts:
        """How many points counted. A complex one counts twice."""
        return self._estimate.points[()]

    @property
    def dof(self) -> Counts:
        """The points, less the parameters that they determine."""
        return self._estimate.dof[()]

    @property
    def reduced_chi2(self) -> Numbers:
        """2·cost / dof."""
        xp, dof = array_module(self._estimate), self.dof
        return 2 * self.cost / xp.where(dof > 0, dof, np.nan).astype(self.cost.dtype)

    @property
    def aic(self) -> Numbers:
        """Akaike's criterion: χ² + 2k if the noise is known, and otherwise n ln(χ²/n) + 2k."""
        xp, misfit = array_module(self._estimate), 2 * self.cost
        if not self._setup.absolute:
            points = self.points.astype(misfit.dtype)
            with np.errstate(divide="ignore", invalid="ignore"):
                misfit = points * xp.log(misfit / points)
        return misfit + 2 * (len(self.names) - len(self._setup.fixed))

    @property
    def steps(self) -> Counts:
        """How many trial points were evaluated, over all starts."""
        return self._estimate.steps[()]

    @property
    def status(self) -> Counts:  # type: ignore[override]
        """A value of `Status`; `message` puts it in words."""
        return self._estimate.status[()]

    @property
    def success(self) -> Bool[Array, "*members"]:
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """Why the fit stopped; for a batch, a count of each reason."""
        return report.describe(self._estimate)

    def predict(self, x: Any = None) -> Array:
        """Each member's curve at `x`, which broadcasts as in the fit; by default, at its data."""
        return evaluate(self._setup.model, self._x(x), self._estimate.values)

    def band(self, x: Any = None, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper edges of a pointwise confidence band round `predict(x)`."""
        factor, estimate = self._factor(level), self._estimate
        curve, error = evaluate(self._setup.model, self._x(x), estimate.values, self.covariance)
        with np.errstate(invalid="ignore"):
            half = factor.reshape(factor.shape + (1,) * (error.ndim - factor.ndim)) * error
        return curve - half, curve + half

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Numbers, Numbers]]:
        """A confidence interval for each parameter, by Student's t unless the noise is known."""
        factor, errors = self._factor(level), self.errors
        with np.errstate(invalid="ignore"):
            halves = {name: factor * errors[name] for name in self.names}
        return {name: (v - halves[name], v + halves[name]) for name, v in self.params.items()}

    def plot(
        self, member: Any = None, *, path: str | os.PathLike | None = None, figure: Any = None
    ) -> Any:
        """Draw one fit with its band and residuals, or the parameters of a batch.

        Args:
            member: An index into the batch: of one member, or of a part such as a slice of a
                volume. An image gives maps, a volume those of its middle slice, and a list
                histograms.
            path: Where to save the Matplotlib figure, which is returned.
            figure: A figure or subfigure to draw in, in place of a new one.
        """
        return plot(self, member, path, figure)

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each member inside the mask, indexed by its place."""
        return report.as_table(self, require("pandas", "tables", "to_dataframe"))

    def __iter__(self) -> Iterator[Array]:
        return iter((self._estimate.values, self.covariance))

    def __getitem__(self, index: int | slice) -> Any:
        if not isinstance(index, int | slice):
            raise TypeError("a fit is indexed as the pair (popt, pcov); see .params and .errors")
        return tuple(self)[index]

    def __repr__(self) -> str:
        known = all(
            isinstance(leaf, np.ndarray | np.generic | jax.Array) for leaf in self._estimate
        )
        return report.summary(self) if known and not is_traced(self) else describe_fields(self)

    def _by_name(self, array: Any) -> dict[str, Any]:
        return {name: array[..., place][()] for place, name in enumerate(self.names)}

    def _x(self, x: Any) -> Any:
        return self._observed.x if x is None else x

    def _factor(self, level: float) -> Any:
        check_number("level", level, 0, 1, "()")
        xp, dof = array_module(self._estimate), self.dof
        if self._setup.shared:  # the variance is pooled
            dof = xp.full(dof.shape, dof.sum() - len(self._setup.shared))
        factor = normal_factor(level) if self._setup.absolute else student_factor(level, dof)
        return xp.broadcast_to(xp.asarray(factor, self.cost.dtype), dof.shape)


@functools.singledispatch
def plot(fit: Any, member: Any, path: str | os.PathLike | None, figure: Any) -> Any:
    """Plots belong to the edge of the package, which registers the function that draws a fit."""
    raise NotImplementedError
