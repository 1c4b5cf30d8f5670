"""The public interface, as data. To record a release:

python -m tests.interface > tests/released_interface.txt
"""

import argparse
import dataclasses
import enum
import inspect
from unittest import mock

import jaxdescent as jd
from jaxdescent.cli.main import main


def describe():
    """A line for each promise: a name, an argument with its place and default, or a flag."""
    return sorted({*_members("jd", jd), *_flags("jaxdescent", _parser())})


def _members(path, module):
    for name in module.__all__:
        value = getattr(module, name)
        yield f"{path}.{name}"
        if inspect.ismodule(value):
            yield from _members(f"{path}.{name}", value)
        elif inspect.isclass(value):
            yield from _attributes(f"{path}.{name}", value)
        elif callable(value):
            yield from _arguments(f"{path}.{name}", value)


def _attributes(path, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{path}.{member.name} = {member.value}" for member in cls)
        return
    fields = [one.name for one in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    yield from _arguments(path, cls)
    for name in {*fields, *dir(cls)} - {*dir(tuple)}:
        if not name.startswith("_") or name == "__call__":
            yield f"{path}.{name}"
            if inspect.isfunction(method := inspect.getattr_static(cls, name, None)):
                yield from _arguments(f"{path}.{name}", method)


def _arguments(path, function):
    parameters = list(inspect.signature(function).parameters.values())
    for place, one in enumerate(parameters):
        if one.name.startswith("_") or one.name == "self":
            continue
        yield f"{path}({one.name})"
        # An argument that follows a private one cannot be passed by position with public names.
        reachable = not any(earlier.name.startswith("_") for earlier in parameters[:place])
        if reachable and one.kind is one.POSITIONAL_OR_KEYWORD:
            yield f"{path}({one.name}) is number {place}"
        if one.default is not one.empty:
            yield f"{path}({one.name}) is optional"


def _parser():
    caught = mock.Mock(side_effect=SystemExit)
    with mock.patch.object(argparse.ArgumentParser, "parse_args", lambda *given: caught(*given)):
        try:
            main([])
        except SystemExit:
            return caught.call_args.args[0]


def _flags(path, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from _flags(f"{path} {name}", command)
        for flag in action.option_strings:
            yield from (f"{path} {flag} {choice}".strip() for choice in action.choices or [""])


if __name__ == "__main__":
    print("\n".join(describe()))
