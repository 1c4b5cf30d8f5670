"""The entry point of the `jaxdescent` command."""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn

from jaxdescent import __version__
from jaxdescent.cli import align, compare
from jaxdescent.cli.landmarks import parser as landmarks

_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. A user's mistake gets one line, not a traceback."""
    parser = _Parser(prog="jaxdescent", description="Nonlinear least squares in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxdescent {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    align.add_commands(subparsers)
    compare.add_commands(subparsers)
    landmarks.add_commands(subparsers)
    options = parser.parse_args(arguments)
    # A console that cannot show "→" or "µ" should not end the run.
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="replace")
    try:
        options.run(options)
    except (ValueError, OSError, ImportError) as error:
        print(f"jaxdescent: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxdescent: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0
