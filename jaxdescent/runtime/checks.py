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

from jaxdescent.runtime.inputs import is_traced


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
