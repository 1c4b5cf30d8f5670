"""What every benchmark shares: flags, the data folder, timing and tables."""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax


def parser(description):
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a small run that checks the script")
    flags.add_argument("--output", type=Path, default=Path("results"), help="folder for figures")
    return flags


def data_dir():
    """The folder of real data. Without one the benchmark ends, with a reason."""
    named = os.environ.get("JAXDESCENT_DATA")
    folder = Path(named) if named else Path(__file__).resolve().parents[2] / "shared" / "data"
    if folder.is_dir():
        return folder
    if named:
        sys.exit(f"JAXDESCENT_DATA names {folder}, which is not a folder")
    print("skipped: no real data; set JAXDESCENT_DATA (see docs/benchmarks.md)")
    sys.exit(0)


def timed(function, *arguments, repeats=5):
    """The result of a call, and the best of `repeats` times in seconds."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        best = min(best, time.perf_counter() - start)
    return result, best


def interleaved(runs, repeats):
    """Each function's result and best time. They take turns, as a machine's speed drifts."""
    rounds = [{name: timed(run, repeats=1) for name, run in runs.items()} for _ in range(repeats)]
    return {name: min((one[name] for one in rounds), key=lambda pair: pair[1]) for name in runs}


def on_one_core():
    """Keep this process on one core, where the system allows. Call it before JAX starts."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def in_a_process(module, *arguments, package=None):
    """What a benchmark prints last, as JSON. `package` is a folder with another jaxdescent."""
    folders = [*filter(None, [package]), Path(__file__).resolve().parents[1]]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, "-P", "-m", module, *arguments]
    run = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(run.stdout.splitlines()[-1])


def compiled(function, *arguments):
    """`function` compiled for these arguments, and the seconds that tracing and compiling took."""
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    return program, time.perf_counter() - start


def peak_bytes():
    """The most memory that this process has held."""
    if sys.platform == "linux":  # where getrusage counts what the parent held, too
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024
    import resource  # which Windows lacks

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def print_table(header, rows):
    """Print rows as a Markdown table."""
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(flush=True)
