"""How the time and memory of low-rank factorisation grow, on synthetic sparse matrices."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

from benchmarks import common
from jaxdescent.lowrank import factorize

RANK, NOISE = 5, 0.01


def measure(m, n, count):
    """One row of the table. It runs in a new process, so that the peak memory is its own."""
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    left, right = random.normal(size=(m, RANK)), random.normal(size=(n, RANK))
    places = random.choice(m * n, count + 10_000, replace=False)
    rows, columns = np.divmod(places, n)
    truth = np.sum(left[rows] * right[columns], axis=1)
    matrix = rows[:count], columns[:count], truth[:count] + NOISE * random.normal(size=count)

    def run(steps):
        return factorize(matrix, RANK, shape=(m, n), restarts=1, max_steps=steps)

    common.timed(run, 0, repeats=1)  # compiles
    fit, seconds = common.timed(run, 1000, repeats=1)
    error = np.sqrt(np.mean((fit.predict(rows[count:], columns[count:]) - truth[count:]) ** 2))
    peak = common.peak_bytes() / 1e6
    cells = fit.success, fit.steps, f"{error:.4f}", f"{seconds:.2f}", f"{peak:.0f}"
    return [f"{m:,} × {n:,}", f"{count:,}", *map(str, cells)]


def main():
    options = common.parser(__doc__).parse_args()
    sizes = [(100, 5_000, 100_000), (100, 50_000, 1_000_000), (10_000, 10_000, 1_000_000)]
    sizes = [(1000, 1000, 50_000)] if options.quick else sizes
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = [pool.submit(measure, *size).result() for size in sizes]
    header = ["Shape", "Observed", "Success", "Steps", "Held-out RMS", "Time (s)", "Peak (MB)"]
    common.print_table(header, rows)


if __name__ == "__main__":
    main()
