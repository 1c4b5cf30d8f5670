"""The time of a first call, which traces and compiles. Each runs in a process of its own.

Only released names are used, so `--baseline FOLDER` can run the same on another checkout.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

import jaxdescent as jd
from benchmarks import common
from benchmarks.batches.fits import BOUNDS, make

RNG = np.random.default_rng(0)


def peaks(bounds=None):
    fits = make(1000)
    solve = jax.vmap(lambda x, y: jd.least_squares(fits.residual, x, y, bounds=bounds).x)
    return lambda: jax.jit(solve)(fits.starts, fits.data)


def pose():
    points, camera = RNG.normal(size=(8, 3)), np.diag([800.0, 800, 1])
    pixels, solve = 800 * points[:, :2] / (points[:, 2:] + 9), jd.pose.solve
    return lambda: solve(points, pixels, camera)


def align():
    y, x = np.mgrid[:120, :120]
    image, prepare = np.sin(x / 7) * np.cos(y / 5) + np.sin(x * y / 900), jd.align.prepare
    return lambda: prepare(image[20:84, 20:84])(image, np.array([[1.0, 0, 22], [0, 1, 19]]))


def lowrank():
    matrix, factorize = RNG.normal(size=(20, 3)) @ RNG.normal(size=(3, 60)), jd.lowrank.factorize
    matrix[RNG.random(matrix.shape) < 0.3] = np.nan
    return lambda: factorize(matrix, 3)


def landmarks():
    model = jd.load(Path(__file__).parents[2] / "tests/io/saved/landmarks_v1.safetensors")
    return lambda: model.predict(RNG.random((96, 96)), [20, 20, 76, 76])


CASES = {"peaks": peaks, "bounded peaks": lambda: peaks(BOUNDS)}
CASES |= {case.__name__: case for case in (pose, align, lowrank, landmarks)}


def measure(name):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    call = CASES[name]()
    jax.jit(lambda a: a @ a)(np.eye(2)).block_until_ready()  # starts the compiler
    start = time.perf_counter()
    jax.block_until_ready(call())
    print(time.perf_counter() - start)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--baseline", help="a folder that holds another version of jaxdescent")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.measure:
        return measure(flags.measure)
    packages, rows = [None, *filter(None, [flags.baseline])], []
    for name in flags.cases[: 1 if flags.quick else None]:
        command = "benchmarks.batches.first_call", "--measure", name
        rounds = range(1 if flags.quick else flags.repeats)
        times = [[common.in_a_process(*command, package=p) for p in packages] for _ in rounds]
        ours, *others = np.min(times, axis=0)
        compared = [f"{others[0]:.2f}", f"{ours / others[0]:.2f}"] if others else ["-", "-"]
        rows.append([name, f"{ours:.2f}", *compared])
    common.print_table(["First call", "Seconds", "Baseline", "Ratio"], rows)


if __name__ == "__main__":
    main()
