"""Ceres Solver as a peer: `ceres_peer.cc`, built against Debian's `libceres-dev`."""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

SOURCE = Path(__file__).with_name("ceres_peer.cc")
# No -march=native: Eigen's alignment must be that of the library as Debian built it.
FLAGS = ["-std=c++17", "-O3", "-DNDEBUG", "-I/usr/include/eigen3"]


class Run(NamedTuple):
    solver: str
    cost: float
    steps: int
    seconds: float
    converged: bool


def build(folder):
    """The peer's program, which is kept in `folder`; None, with a reason printed, without Ceres."""
    program = folder / f"ceres_peer_{hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:8]}"
    if program.exists():
        return program
    if not (shutil.which("g++") and Path("/usr/include/ceres/ceres.h").exists()):
        print("Ceres skipped: it needs g++ and libceres-dev")
        return None
    folder.mkdir(parents=True, exist_ok=True)
    command = ["g++", *FLAGS, SOURCE, "-o", program, "-lceres", "-lglog", "-pthread"]
    subprocess.run(command, check=True)
    return program


def best_run(program, task, solvers, repeats):
    """The fastest run that converges, among these solvers, with all cores."""
    first, *second = task.start.values()
    kind = "bal" if second else {3: "se2", 7: "se3"}[first.shape[1]]
    columns = [index for _, index in task.indices] + ([task.args] if second else [*task.args])
    rows = np.column_stack(columns)
    counts = [len(rows), len(first), sum(map(len, second))]
    path = program.with_name("ceres_problem.bin")
    np.concatenate([np.ravel(part) for part in (counts, first, *second, rows)]).tofile(path)

    def run(solver, repeats):
        command = [program, kind, path, solver, str(os.cpu_count()), str(repeats)]
        cost, steps, seconds, converged = subprocess.check_output(command, text=True).split()
        return Run(solver, float(cost), int(steps), float(seconds), converged == "1")

    runs = [run(solver, 1) for solver in solvers]
    best = min(runs, key=lambda one: (not one.converged, one.seconds))
    best = min(best, run(best.solver, repeats), key=lambda one: one.seconds)
    path.unlink()
    return best
