"""Model files: safetensors, with the model's structure and settings as JSON in the header.

A file names its classes only by their kind in a fixed list, so loading runs none of its code.
"""

import dataclasses
import importlib
import json
import os
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from jaxdescent.io.files import check_file, replacing
from jaxdescent.runtime.saving import KINDS

FORMAT_VERSION = 1

_PACKAGES = ("sdm", "align", "pose", "landmarks")
_LARGEST_DESCRIPTION = 1 << 22
_DEEPEST = 32


def save(path: str | os.PathLike, model: Any) -> None:
    """Write a cascade, chain, aligner, pose estimator or landmark model.

    The file is replaced in one step, so a save that is cut off leaves the old one whole.
    Functions of your own in the model are not stored: `load` asks for them.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}: save(path, model)")
    if type(model) not in KINDS.values():
        raise TypeError(f"model must be a fitted jaxdescent model, not {type(model).__name__}")
    arrays: dict[str, np.ndarray] = {}
    description = json.dumps(_describe(model, "model", arrays))
    header = {
        "format": "jaxdescent",
        "format_version": str(FORMAT_VERSION),
        "model": description,
        "checksum": _checksum(description, arrays),
    }
    contents = safetensors.numpy.save(arrays, header)
    with replacing(Path(path)) as temporary:
        temporary.write_bytes(contents)


def load(path: str | os.PathLike, **functions: Callable) -> Any:
    """Read a model that `save` wrote.

    Args:
        functions: Any functions of your own that the model held, by the names that the error
            for a missing one gives.

    Raises:
        OSError: The file is missing, or cannot be opened.
        ValueError: It is damaged, is not a model, or comes from a later version.
    """
    path = Path(path)
    check_file(path)
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header = file.metadata() or {}
            _check_header(path, header)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        raise ValueError(f"{path} is cut short, or is not a safetensors file: {error}") from error
    if header.get("checksum") != _checksum(header["model"], arrays):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum")
    reader = _Reader(arrays, functions)
    try:
        model = reader.build(json.loads(header["model"]), 0)
    except _Unloadable as error:
        raise ValueError(f"{path} {error}") from None
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"{path} has a damaged description of its model: {error!r}") from error
    if unused := functions.keys() - reader.asked:
        raise TypeError(f"{path} holds no function named {', '.join(sorted(unused))}")
    return model


def _check_header(path: Path, header: Mapping[str, str]) -> None:
    if header.get("format") != "jaxdescent":
        raise ValueError(f"{path} is a safetensors file, but not a jaxdescent model")
    version = header.get("format_version", "")
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxdescent reads up to "
            f"{FORMAT_VERSION}; upgrade jaxdescent"
        )
    if not version.isdecimal() or not 0 < len(header.get("model", "")) <= _LARGEST_DESCRIPTION:
        raise ValueError(f"{path} has a damaged header")


def _checksum(description: str, arrays: Mapping[str, np.ndarray]) -> str:
    total = zlib.crc32(description.encode())
    for name in sorted(arrays):
        total = zlib.crc32(f"{name}{arrays[name].dtype.name}{arrays[name].shape}".encode(), total)
        total = zlib.crc32(arrays[name].tobytes(), total)
    return f"{total:08x}"


def _describe(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON, with its arrays moved into `arrays`."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        arrays[name] = np.asarray(value, order="C")
        return {"array": name}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (tuple, list):
        items = [_describe(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
        return {type(value).__name__: items}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {"dict": {k: _describe(item, f"{name}[{k!r}]", arrays) for k, item in value.items()}}
    for kind, cls in KINDS.items():
        if type(value) is cls:
            fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(cls)}
            described = {k: _describe(item, f"{name}.{k}", arrays) for k, item in fields.items()}
            return {"kind": kind, "fields": described}
    if callable(value):
        return {"function": name.rpartition(".")[2].lstrip("_")}
    raise TypeError(f"{name} is a {type(value).__name__}, which a model file cannot hold")


class _Unloadable(Exception):
    """A sound file that cannot be loaded as asked."""


class _Reader:
    def __init__(self, arrays: Mapping[str, np.ndarray], functions: Mapping[str, Callable]) -> None:
        self.arrays, self.functions, self.asked = arrays, functions, set[str]()

    def build(self, node: Any, depth: int) -> Any:
        if depth > _DEEPEST:
            raise ValueError("nested too deeply")
        match node:
            case {"kind": str(kind), "fields": dict(fields)}:
                return _module(kind, {k: self.build(item, depth + 1) for k, item in fields.items()})
            case _ if depth == 0:
                raise ValueError("no model at its top")
            case {"array": name}:
                array = self.arrays[name]
                # Without 64-bit mode JAX would round these, and a later save would lose digits.
                narrowed = jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
                return array if narrowed else jnp.asarray(array)
            case {"tuple": items}:
                return tuple(self.build(item, depth + 1) for item in items)
            case {"list": items}:
                return [self.build(item, depth + 1) for item in items]
            case {"dict": items}:
                return {key: self.build(item, depth + 1) for key, item in items.items()}
            case {"function": name}:
                self.asked.add(name)
                if name not in self.functions:
                    raise _Unloadable(
                        f"was saved with a function of your own, which a file cannot hold; "
                        f"pass it again, as jd.load(path, {name}=...)"
                    )
                return self.functions[name]
            case None | bool() | int() | float() | str():
                return node
        raise ValueError(f"unknown entry {node!r:.80}")


def _module(kind: str, values: dict[str, Any]) -> Any:
    package = kind.partition(".")[0]
    if package in _PACKAGES:
        importlib.import_module(f"jaxdescent.{package}")
    fields = {f.name: f for f in dataclasses.fields(KINDS[kind])} if kind in KINDS else None
    if fields is None or values.keys() - fields.keys():
        raise _Unloadable(
            f"holds a {kind!r} that this jaxdescent does not know; upgrade jaxdescent"
        )
    # Constructors may train or convert, so fields are set as a pytree sets them.
    module = object.__new__(KINDS[kind])
    for name, field in fields.items():
        if name not in values and field.default is dataclasses.MISSING:
            raise ValueError(f"{kind} lacks {name}")
        object.__setattr__(module, name, values.get(name, field.default))
    for cls in type(module).__mro__:
        if "__check_init__" in vars(cls):
            vars(cls)["__check_init__"](module)
    return module
