"""Traced programs that are equal when they compute the same thing."""

import functools
import hashlib
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

# These hold their rules as Python functions, which are made anew by every trace.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_CUSTOM_RULES = (*_CUSTOM_DERIVATIVES, "custom_vmap_call")
# A rule that is written in one of these folders depends on nothing but its arguments.
_FIXED_SOURCES = (str(Path(jax.__file__).parent), str(Path(__file__).parents[1]))

# A digest of the operations, the parameters that only `==` can compare, and whether a user's own
# derivative rule is among them.
_Fingerprint = tuple[bytes, tuple, bool]
_KNOWN: weakref.WeakKeyDictionary[Any, _Fingerprint] = weakref.WeakKeyDictionary()


class Program:
    """A jaxpr that takes its constants as arguments, and then so many `parameters`.

    The constants that are among its `literals`, by their places, are part of the program instead.
    """

    def __init__(
        self, jaxpr: Jaxpr, parameters: int, literals: dict[int, Any] | None = None
    ) -> None:
        self.jaxpr, self.parameters, self.literals = jaxpr, parameters, literals or {}
        self.facts: dict[Any, bool] = {}  # for callers to keep what is slow to find out

    def __call__(self, *given: Any) -> list[Any]:
        arguments, count = list(given), len(self.jaxpr.constvars)
        for place, value in self.literals.items():
            arguments.insert(place, value)
        return jax.core.eval_jaxpr(self.jaxpr, arguments[:count], *arguments[count:])

    def equations(self) -> Iterator[JaxprEqn]:
        """Every operation, those inside calls and loops too."""
        pending = [self.jaxpr]
        while pending:
            for equation in pending.pop().eqns:
                yield equation
                pending.extend(jaxprs_in_params(equation.params))
                pending.extend(p.jaxpr for p in equation.params.values() if isinstance(p, Program))

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in self.equations())

    @functools.cached_property
    def _key(self) -> tuple[bytes, tuple]:
        digest, opaque, custom = _fingerprint(self.jaxpr)
        digest += repr([(place, _contents(a)) for place, a in self.literals.items()]).encode()
        if not custom:
            return digest, opaque
        try:
            derivative = _fingerprint(self._derivative())
        except Exception:  # whatever the rule raises, it raises again where it is needed
            return digest, (*opaque, object())
        return digest + derivative[0], opaque + derivative[1]

    def _derivative(self) -> ClosedJaxpr:
        """What the custom rules compute, which shows only once they are traced."""
        inputs = enumerate([*self.jaxpr.constvars, *self.jaxpr.invars])
        types: list[Any] = [var.aval for place, var in inputs if place not in self.literals]
        first = len(types) - self.parameters
        varied = [i for i in range(first, len(types)) if _is_float(types[i])]

        def differentiate(*arguments: Any) -> Any:
            def function(chosen: dict[int, Any]) -> list[Any]:
                results = self(*(chosen.get(i, fixed) for i, fixed in enumerate(arguments)))
                return [result for result in results if _is_float(result)]

            point = {i: arguments[i] for i in varied}
            if "custom_vjp_call" not in self.operations:
                return jax.jvp(function, (point,), (point,))
            results, pull = jax.vjp(function, point)
            return pull(results)

        return jax.make_jaxpr(differentiate)(*map(shape_of, types))

    def __hash__(self) -> int:
        return hash(self._key[0])

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Program) and self._key == other._key)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(getattr(value, "dtype", value)), jnp.inexact)


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=getattr(aval, "weak_type", False))


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _fingerprint(program: Any) -> _Fingerprint:
    # JAX reuses the jaxprs of jitted functions, which is most of what a residual calls.
    if (known := _KNOWN.get(program)) is not None:
        return known
    jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    words: list[Any] = []
    opaque: list[Any] = []
    custom = False

    def describe(value: Any) -> None:
        nonlocal custom
        if value is None or isinstance(value, str | int | float | complex | np.dtype):
            words.append(repr(value))
        elif isinstance(value, tuple | list):
            words.append(len(value))
            for part in value:
                describe(part)
        elif isinstance(value, Jaxpr | ClosedJaxpr):
            digest, more, inside = _fingerprint(value)
            words.append(digest)
            opaque.extend(more)
            custom |= inside
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            words.append(_contents(value))
        else:
            opaque.append(_ByIdentity(value) if type(value).__hash__ is None else value)

    numbers: dict[Any, int] = {}

    def mention(atoms: Any) -> None:
        for atom in atoms:
            if isinstance(atom, Literal):
                words.append(str(atom.aval.dtype))  # type: ignore[attr-defined]
                describe(np.asarray(atom.val))
            elif atom in numbers:
                words.append(numbers[atom])
            else:
                numbers[atom] = len(numbers)
                words.append(repr(atom.aval))

    describe(getattr(program, "consts", ()))
    mention([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        words.append(name)
        mention([*equation.invars, *equation.outvars])
        describe(sorted((equation.ctx.xla_metadata or {}).items()))
        for key, value in sorted(equation.params.items()):
            if name not in _CUSTOM_RULES or isinstance(value, Jaxpr | ClosedJaxpr):
                describe(None if key == "name" else value)
        if name in _CUSTOM_DERIVATIVES:
            source = equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info or ""
            words.append(source)
            custom |= not any(folder in source for folder in _FIXED_SOURCES)
    mention(jaxpr.outvars)
    known = hashlib.blake2b(repr(words).encode(), digest_size=20).digest(), tuple(opaque), custom
    _KNOWN[program] = known
    return known


def _contents(array: Any) -> tuple:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    data = np.asarray(array).tobytes()
    return array.shape, array.dtype.str, data if len(data) <= 32 else hashlib.blake2b(data).digest()
