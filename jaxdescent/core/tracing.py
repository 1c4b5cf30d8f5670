"""Compiling entry points, and turning closures into data."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, PyTree

P = ParamSpec("P")
T = TypeVar("T")

_DATA = (jax.Array, np.ndarray, np.number, np.bool_, float, complex, jax.core.Tracer)


class _ByIdentity:
    """Lets an unhashable object key the cache of compiled programs."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(leaf: Any) -> Any:
    return _ByIdentity(leaf) if type(leaf).__hash__ is None else leaf


def _with_automatic_sharding(function: Callable[[list], T], data: list) -> T:
    """Let the compiler place what happens inside, even if the caller shards explicitly."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in data if leaf is not None]
    for mesh in meshes:
        if mesh.explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                whole = jax.sharding.PartitionSpec()
                placed: Any = jax.sharding.auto_axes(function, out_sharding=whole)
                return placed(data)
    return function(data)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit` for any arguments: arrays and floats are traced, and the rest is static.

    Matrix products run at full precision, which accelerators do not give by default.
    """

    untyped: Callable[..., T] = function

    def call(data: list, structure: Any, static: tuple) -> T:
        fixed = [leaf.value if isinstance(leaf, _ByIdentity) else leaf for leaf in static]

        def run(data: list) -> T:
            pairs = zip(data, fixed, strict=True)
            args, kwargs = jax.tree.unflatten(structure, [b if a is None else a for a, b in pairs])
            return untyped(*args, **kwargs)

        with jax.default_matmul_precision("highest"):
            return _with_automatic_sharding(run, data)

    call.__name__ = function.__name__
    jitted = jax.jit(call, static_argnums=(1, 2))

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        data = [leaf if isinstance(leaf, _DATA) else None for leaf in leaves]
        static = tuple(None if isinstance(leaf, _DATA) else _hashable(leaf) for leaf in leaves)
        return jitted(data, structure, static)

    return wrapper


class Closed(eqx.Module):
    """A traced function whose leaves are the arrays that it closed over.

    Custom derivative and batching rules see only their arguments, so closures pass through
    them in this form. Calling it never runs the original Python again.
    """

    constants: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def shapes(self) -> Any:
        """The shapes and types of what it returns."""
        return jax.tree.unflatten(self.structure, [out.aval for out in self.jaxpr.outvars])

    def with_constants(self, constants: list[Array]) -> "Closed":
        return Closed(list(constants), self.jaxpr, self.structure)

    def split(self) -> tuple[list[Array], "Closed"]:
        """The constants, and the function without them: JAX keeps rules after their trace ends."""
        return self.constants, self.with_constants([])

    def equations(self) -> Iterator[JaxprEqn]:
        """Every operation, those inside calls and loops too."""
        pending = [self.jaxpr]
        while pending:
            for equation in pending.pop().eqns:
                yield equation
                pending.extend(jaxprs_in_params(equation.params))


def close(function: Callable, *examples: PyTree) -> Closed:
    """Trace `function` once, for arguments shaped like `examples`."""
    # The lambda keeps JAX from answering out of its cache, with another trace's constants.
    traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    constants = [jax.numpy.asarray(constant) for constant in traced.consts]
    jaxpr: Any = traced.jaxpr
    if hasattr(jaxpr, "with_consts"):  # in JAX 0.12 it holds its constants, which may be tracers
        jaxpr = jaxpr.with_consts([])
    return Closed(constants, jaxpr, jax.tree.structure(shapes))
