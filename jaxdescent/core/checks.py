"""Checks of arguments, whose errors name the argument and the remedy."""

import inspect
import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree


def is_traced(tree: PyTree) -> bool:
    """Whether values are unknown, so that only shapes and types can be checked."""
    if type(tree) is np.ndarray:  # the usual case, on paths where microseconds count
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*trees: PyTree) -> Any:
    """NumPy for known values, where each JAX operation would be compiled on its own."""
    return jnp if is_traced(trees) else np


def check_untraced(training_data: PyTree) -> None:
    if is_traced(training_data):
        raise TypeError("training compiles its own steps; call it outside jit, vmap and grad")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_count(name: str, value: Any, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def check_number(
    name: str, value: Any, low: float = 0, high: float = np.inf, ends: str = "[)"
) -> None:
    """Check for one number in an interval; `ends` are its brackets."""
    if not isinstance(value, numbers.Real | jax.Array | np.ndarray) or getattr(value, "ndim", 0):
        raise TypeError(f"{name} must be a single number, not {value!r}")
    if is_traced(value):
        return
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {number:g}")


def check_function(name: str, value: Any, signature: str, optional: bool = True) -> None:
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"{name} must be a function {signature}, not {type(value).__name__}")


def check_arity(name: str, function: Callable) -> None:
    """Explain a call f(x, args) that failed, if the function does not take two arguments."""
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        raise TypeError(
            f"{name} must take two arguments, (x, args), even if args is None"
        ) from None
    except ValueError:  # it has no signature to check
        pass


def as_key(key: Any) -> PRNGKeyArray:
    """Check for one random key, from `jax.random.key` or the older `PRNGKey`."""
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if not hasattr(key, "dtype") or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}")
    return key


def seed_of(key: Any) -> list[int]:
    """A seed for NumPy's generator, for training that draws its samples on the host."""
    check_untraced(key)
    return np.asarray(jax.random.bits(as_key(key), (4,), jnp.uint32)).tolist()


def as_parameters(name: str, tree: PyTree) -> PyTree:
    """Check that a pytree holds real numbers, and make its Python integers traceable."""

    def convert(path: Any, leaf: Any) -> Any:
        where = name + jax.tree_util.keystr(path)
        if isinstance(leaf, int):
            return float(leaf)
        if not isinstance(leaf, float | complex) and not hasattr(leaf, "dtype"):
            raise TypeError(
                f"{where} must be a number or an array, not {type(leaf).__name__}; "
                "pass anything else through args"
            )
        dtype = jnp.result_type(leaf)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(f"{where} is complex; pass its real and imaginary parts as two leaves")
        if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4:
            raise TypeError(f"{where} is {dtype}, too coarse to solve in; use float32 or float64")
        return leaf

    tree = jax.tree_util.tree_map_with_path(convert, tree)
    if not sum(np.size(leaf) for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"{name} holds no parameters")
    return tree


def float_width(*trees: PyTree) -> np.dtype:
    """The float type of the first of `trees` that has one; Python's own numbers have none."""
    for tree in trees:
        dtypes = [
            jnp.finfo(jnp.result_type(leaf)).dtype
            for leaf in jax.tree.leaves(tree)
            if hasattr(leaf, "dtype")
            and jnp.issubdtype(leaf.dtype, jnp.inexact)
            and not getattr(leaf, "weak_type", False)
        ]
        if dtypes:
            return max(np.dtype("float32"), *dtypes, key=lambda dtype: dtype.itemsize)
    return jnp.result_type(float)
