"""What the solver loop needs to know about a problem."""

import abc
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxdescent.core.linear import dense
from jaxdescent.core.linear.dense import Solved, Vector
from jaxdescent.runtime.branching import when

Curvature = Literal["gauss_newton", "exact"]
Scalar = Float[Array, ""]
Point = PyTree[Array]


class Model(eqx.Module):
    """The cost near a point, as cost + gradient·δ + ½ δᵀHδ in the step δ."""

    cost: Scalar
    gradient: Vector
    diagonal: Vector  # of H; an estimate will do. It sets the scale of each parameter.
    matrix: Float[Array, "n n"] | None  # None: H is used through `Problem.operator` alone
    extra: PyTree = None  # whatever else the problem wants to keep about this point
    exact: bool = eqx.field(static=True, default=False)  # so H may be indefinite


class Problem(eqx.Module):
    """A cost to minimise. An application subclasses this, and gains every method.

    A point is any pytree of arrays, and a step is a flat vector. Only `cost` and `linearize`
    are required. All data must be held in fields, not in closures, for derivatives to reach it.
    """

    # Bounds on flat points, with `retract` left as addition.
    lower: Vector | None = eqx.field(default=None, kw_only=True)
    upper: Vector | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def cost(self, x: Point) -> Scalar: ...

    @abc.abstractmethod
    def linearize(self, x: Point, curvature: Curvature, matrix_free: bool) -> Model: ...

    def model_shapes(self, x: Point, curvature: Curvature, matrix_free: bool) -> Model:
        return jax.eval_shape(lambda: self.linearize(x, curvature, matrix_free))

    @property
    def default_curvature(self) -> Curvature:
        return "gauss_newton"

    @property
    def is_euclidean(self) -> bool:
        """Whether points are flat vectors, and steps are added to them."""
        return type(self).retract is Problem.retract

    @property
    def has_arbitrary_origin(self) -> bool:
        """Whether `magnitude` may be a mere offset, so that a step small beside it can matter."""
        return False

    @property
    def has_forward_mode(self) -> bool:
        return True

    @property
    def has_reverse_mode(self) -> bool:
        return True

    @property
    def is_sparse(self) -> bool:
        """Whether `solve` takes models without a matrix, and is too costly to repeat in a step."""
        return False

    def function_tolerance(self, x: Point, looseness: Scalar) -> Scalar | None:
        """The share of the cost that is not worth a step, given `tol` over its default; or None."""
        return None

    def inverse_hessian(self, x: Point, free: Bool[Array, " n"]) -> Callable | None:
        """v ↦ H⁻¹v in the `free` parameters, for the exact Hessian, if structure makes it cheap."""
        return None

    def precision(self, x: Point) -> float:
        """The relative rounding error of the arithmetic."""
        return float(jnp.finfo(jax.eval_shape(lambda: self.magnitude(x)).dtype).eps)

    def retract(self, x: Point, step: Vector) -> Point:
        """Move from `x`. Steps at nearby points must have nearly the same meaning."""
        return x + step

    def magnitude(self, x: Point) -> Vector:
        """The size of `x` in the units of a step: a step under `tol` times this is negligible."""
        return jnp.abs(x)

    def features(self, x: Point) -> Float[Array, " m"]:
        """The vector that a cascade regresses on."""
        raise TypeError("method: a cascade needs residuals; use it with jd.least_squares")

    def cost_and_features(self, x: Point) -> tuple[Scalar, Float[Array, " m"]]:
        return self.cost(x), self.features(x)

    def cost_and_gradient(self, x: Point) -> tuple[Scalar, Vector]:
        origin = jnp.zeros_like(self.magnitude(x))
        return jax.value_and_grad(lambda step: self.cost(self.retract(x, step)))(origin)

    def as_parameters(self, step: Vector) -> PyTree:
        """A flat step in the structure that the user knows; leaves keep their order."""
        return step

    def as_point(self, x: Point) -> PyTree:
        """A point in the structure that the user knows."""
        return x

    def operator(self, x: Point, model: Model) -> Callable[[Vector], Vector]:
        """v ↦ Hv. A problem whose models have no matrix overrides this."""
        matrix = model.matrix
        assert matrix is not None
        return lambda vector: dense.product(matrix, vector)

    def preconditioner(self, x: Point, model: Model, shift: Vector) -> Callable[[Vector], Vector]:
        """An approximation of v ↦ (H + diag shift)⁻¹v, for conjugate gradients."""
        diagonal = dense.nonzero(jnp.abs(model.diagonal) + shift)
        return lambda vector: vector / diagonal

    def solve(self, x: Point, model: Model, system: "System") -> Solved:
        """Solve (H + damping·diag metric²)·step = −gradient, for a model with a matrix."""
        fast, safe = dense.solve_definite(*system.normal_equations(model), system.metric)
        if model.exact:
            fast = fast._replace(escape=jnp.zeros_like(fast.step))
        return when(system.wanted & ~safe, lambda: self.solve_carefully(x, model, system), fast)

    def solve_carefully(self, x: Point, model: Model, system: "System") -> Solved:
        """`solve`, where the matrix is ill-conditioned, singular or indefinite."""
        solved = dense.solve_symmetric(
            *system.normal_equations(model), system.metric, model.cost, system.shortest
        )
        return solved if model.exact else solved._replace(escape=None)

    def stationarity(self, x: Point, step: Vector) -> Vector:
        """The equations that hold at a solution; implicit derivatives keep them true."""
        return jax.grad(lambda step: self.cost(self.retract(x, step)))(step)

    def influences(self, x: Point, parameters: Bool[Array, " n"]) -> Bool[Array, ""]:
        """Whether the cost depends anywhere on these parameters, which have no slope at `x`."""
        return jnp.array(False)

    def initial_units(self, model: Model) -> Any:
        """Units of one, if the problem can change its units for models like this; else None."""
        return None

    def suitable_units(self, x: Point, model: Model) -> Any:
        raise NotImplementedError

    def in_units(self, units: Any) -> "Problem":
        return self

    def unblocked(self, x: Point, direction: Vector) -> Bool[Array, " n"] | None:
        """The parameters that bounds leave free to move along `direction`."""
        if self.lower is None or self.upper is None:
            return None
        blocked = ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))
        return ~blocked & (self.lower < self.upper)

    def project(self, x: Point) -> Point:
        return x if self.lower is None else jnp.clip(x, self.lower, self.upper)


class System(eqx.Module):
    """The linear system of one step, apart from the model."""

    damping: Scalar
    metric: Vector
    free: Bool[Array, " n"] | None  # the other parameters stay where they are
    wanted: Bool[Array, ""]  # if false the answer is thrown away, so it need not be right
    # Where singular: the shortest step, rather than one that does not depend on units.
    shortest: bool = eqx.field(static=True, default=False)
    barrier: Vector | None = None  # added to the diagonal, to hold the step back from bounds
    needs_slope: bool = eqx.field(static=True, default=False)  # `Solved.slope`, for a trust region

    @property
    def shift(self) -> Vector:
        shift = self.damping * self.metric**2
        return shift if self.barrier is None else shift + self.barrier

    def restrict(self, vector: Vector, otherwise: Any = 0) -> Vector:
        return vector if self.free is None else jnp.where(self.free, vector, otherwise)

    def normal_equations(self, model: Model) -> tuple[Float[Array, "n n"], Vector]:
        matrix = model.matrix
        assert matrix is not None
        if self.free is not None:
            matrix = jnp.where(self.free[:, None] & self.free[None], matrix, 0)
        shift = self.restrict(self.shift, 1)[None]
        shifted = jnp.where(dense.identity(len(matrix), bool), matrix + shift, matrix)
        return shifted, self.restrict(model.gradient)
