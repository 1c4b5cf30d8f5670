"""Time and peak memory as problems grow. Each case runs in a process of its own."""

import json
import tempfile
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from benchmarks import common
from benchmarks.batches import fits as batch_fits


class OnDisk:
    """An array in a file, of which only the rows that are asked for are ever in memory."""

    def __init__(self, file, shape):
        self.file, self.shape = file, shape

    def __getitem__(self, rows):
        return np.array(np.memmap(self.file, float, "r", shape=self.shape)[rows])


def many_fits(count, compared):
    """With `compared`, also on one thread, turn by turn."""
    starts, piece = np.empty((count, 4)), min(count, 20_000)

    def solve(start, y):
        return jd.least_squares(fits.residual, start, y).x

    with tempfile.TemporaryFile() as file:
        for seed in range(count // piece):
            fits = batch_fits.make(piece, seed=seed)
            starts[seed * piece : (seed + 1) * piece] = fits.starts
            file.write(fits.data.tobytes())
        file.flush()
        data, choices = OnDisk(file, (count, 64)), [None, 1] if compared else [None]
        runs = {cores: partial(jd.batch, solve, starts, data, cores=cores) for cores in choices}
        results = common.interleaved(runs, 2 if count != 100_000 else 8)  # the first compiles
    x, seconds = results[None]
    gain = f", {results[1][1] / seconds:.2f}× one core" if compared else ""
    solved = batch_fits.solved(fits, x[-piece:])
    return seconds, f"{1e6 * seconds / count:.2f} µs a fit{gain}, {solved:.1%} solved"


def training(count, features):
    rng = np.random.default_rng(0)
    mixing, solutions = rng.normal(size=(features, 8)) / 3, rng.normal(size=(count, 8))

    def residual(x, solution):
        return jnp.tanh(mixing @ x) - jnp.tanh(mixing @ solution)

    def run(rows):
        return jd.sdm.fit(residual, 0 * solutions[rows], solutions[rows], solutions[rows], stages=3)

    run(slice(10_000))
    cascade, seconds = common.timed(run, slice(None), repeats=1)
    first, *_, last = cascade.training_error
    given = 2 * solutions.nbytes / 1e6
    return seconds, f"error {first:.2f} → {last:.3f}; starts and solutions are {given:.0f} MB"


def matrix_free(count):
    """Broyden's tridiagonal function, whose minimum is zero."""

    def residual(x, _):
        padded = jnp.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    def run():
        method = jd.LevenbergMarquardt(linear_solver="cg")
        return jd.least_squares(residual, -np.ones(count), method=method)

    run()
    solution, seconds = common.timed(run, repeats=2)
    return seconds, f"{solution.steps} steps, cost {solution.cost:.0e}, {solution.message}"


def measure(case, *sizes):
    jax.config.update("jax_enable_x64", True)
    seconds, note = {f.__name__: f for f in (many_fits, training, matrix_free)}[case](*sizes)
    print(json.dumps([f"{seconds:.3f}", round(common.peak_bytes() / 1e6), note]))


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--case", type=json.loads, help="run one case in this process")
    flags = parser.parse_args()
    if flags.case:
        return measure(*flags.case)
    unit = 1000 if flags.quick else 100_000
    cases = [
        (f"{unit:,} fits", "many_fits", unit, not flags.quick),
        (f"SDM, {unit // 2:,} samples of 512 features", "training", unit // 2, 512),
        (f"Matrix-free, {unit:,} parameters", "matrix_free", unit),
    ]
    if not flags.quick:
        cases.insert(1, (f"{10 * unit:,} fits", "many_fits", 10 * unit, False))
        cases.insert(3, (f"SDM, {5 * unit:,} samples of 512 features", "training", 5 * unit, 512))
    module = "benchmarks.batches.scale"
    rows = [
        [name, *common.in_a_process(module, "--case", json.dumps(case))] for name, *case in cases
    ]
    common.print_table(["Case", "Seconds", "Peak memory (MB)", "Result"], rows)


if __name__ == "__main__":
    main()
