"""Builds Ceres's TinySolver, from Debian's `libceres-dev`, and calls it on a batch."""

import ctypes
import hashlib
import shutil
import subprocess
from pathlib import Path

import numpy as np

SOURCE = Path(__file__).with_suffix(".cc")
BUILDS = {"-O3": ["-O3", "-march=native"], "-ffast-math": ["-O3", "-march=native", "-ffast-math"]}


def why_absent():
    if shutil.which("g++") is None:
        return "there is no g++"
    if not Path("/usr/include/ceres/tiny_solver.h").exists():
        return "Ceres is not installed (apt-get install libceres-dev)"
    return None


def build(flags, folder):
    """A function (model's name, fits) -> solutions. A library is built once for each source."""
    digest = hashlib.sha256(SOURCE.read_bytes() + repr(flags).encode()).hexdigest()[:12]
    library = folder.resolve() / f"tiny_solver_{digest}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        compiled = library.with_suffix(".o")
        common = ["-std=c++17", "-DNDEBUG", "-fPIC", "-I/usr/include/eigen3"]
        subprocess.run(["g++", *common, *flags, "-c", SOURCE, "-o", compiled], check=True)
        # Linked without -ffast-math, which would set this whole process to flush denormals.
        subprocess.run(["g++", "-shared", compiled, "-lm", "-o", library], check=True)
    loaded = ctypes.CDLL(str(library))

    def solve(name, fits):
        x = fits.starts.copy()
        arrays = [np.ctypeslib.as_ctypes(array) for array in (fits.grid, fits.data, x)]
        loaded[name](ctypes.c_long(len(x)), *arrays)
        return x

    return solve
