"""Many small curve fits through plain jit(vmap(...)), on one core, beside C++ and Python."""

from functools import partial

import jax
import lineax
import numpy as np
import optimistix
import scipy.optimize

import jaxdescent as jd
from benchmarks import common
from benchmarks.batches import tiny_solver
from benchmarks.batches.fits import BOUNDS, NOISE, make, make_decays, make_logistics, solved

PARTS = ("native", "python")


def ours(fits, **options):
    return lambda start, data: jd.least_squares(fits.residual, start, data, **options).x


def with_optimistix(fits):
    tol = 1e-8 if fits.data.dtype == np.float64 else 1e-5
    solver = optimistix.LevenbergMarquardt(tol, tol, linear_solver=lineax.Normal(lineax.Cholesky()))

    def solve(start, data):
        return optimistix.least_squares(fits.residual, solver, start, data, throw=False).value

    return solve


def with_scipy(fits, count):
    """MINPACK, with the Jacobian written out."""

    def jacobian(p, _):
        height, centre, width, _ = p
        z = (fits.grid - centre) / width
        bell = np.exp(-0.5 * z * z)
        slope = height * bell * z / width
        return np.stack([bell, slope, slope * z, np.ones_like(z)], axis=1)

    def residual(p, y):
        return fits.model(p, np) - y

    pairs = zip(fits.starts[:count], fits.data[:count], strict=True)
    solve = scipy.optimize.least_squares
    return np.array([solve(residual, x, jacobian, method="lm", args=(y,)).x for x, y in pairs])


def program(solve, fits):
    """A function that solves the whole batch, and the time that compiling it took."""
    inputs = jax.device_put((fits.starts, fits.data))
    jax.clear_caches()
    compiled, seconds = common.compiled(jax.vmap(solve), *inputs)
    return partial(compiled, *inputs), f"{seconds:.2f}"


def race(case, fits, entrants, repeats):
    """Table rows for entrants (name → (run, compile time)); ratios are to the first."""
    results = common.interleaved({name: run for name, (run, _) in entrants.items()}, repeats)
    each = {name: seconds / len(x) for name, (x, seconds) in results.items()}
    exact = jax.vmap(ours(fits, tol=0.0))(fits.starts[:200], fits.data[:200])

    def digits(x):
        return f"{-np.log10(np.median(np.abs(x[:200] / exact[: len(x)] - 1).max(axis=1))):.1f}"

    first = next(iter(each.values()))
    return [
        [case, name, f"{1e6 * each[name]:.2f}", f"{each[name] / first:.2f}"]
        + [f"{solved(fits, x):.2%}", "-" if "Huber" in name else digits(x), entrants[name][1]]
        for name, (x, _) in results.items()
    ]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    flags = parser.parse_args()
    common.on_one_core()
    jax.config.update("jax_enable_x64", True)
    count, repeats = (200, 1) if flags.quick else (10_000, 15)
    # The first compilation of a process also starts the compiler, which is nobody's cost.
    common.compiled(lambda a: jax.numpy.linalg.cholesky(a @ a), np.eye(2))
    rows, peaks = [], make(count)

    if "native" in flags.parts:
        builds = {"-O1": ["-O1"]} if flags.quick else tiny_solver.BUILDS
        if reason := tiny_solver.why_absent():
            print(f"TinySolver is skipped: {reason}")
            builds = {}
        peers = {name: tiny_solver.build(options, flags.output) for name, options in builds.items()}
        models = {"peak": peaks, "decay": make_decays(count), "logistic": make_logistics(count)}
        for model, fits in list(models.items())[: 1 if flags.quick else None]:
            entrants = {"jaxdescent": program(ours(fits), fits)}
            if not flags.quick:
                entrants["with tol=1e-4"] = program(ours(fits, tol=1e-4), fits)
            if model == "peak" and not flags.quick:
                entrants["with bounds"] = program(ours(fits, bounds=BOUNDS), fits)
                entrants["with Huber"] = program(ours(fits, loss=jd.Huber(1.345 * NOISE)), fits)
            for name, solve in peers.items():
                entrants[f"TinySolver {name}"] = partial(solve, model, fits), "-"
            rows += race(model, fits, entrants, repeats)

    if "python" in flags.parts:
        cases = {"peak": peaks}
        if not flags.quick:
            cases["peak, float32"] = make(count, dtype=np.float32)
            cases["5 peaks, 512 points"] = make(200, 5, 512)
        for case, fits in cases.items():
            with jax.enable_x64(fits.data.dtype == np.float64):
                builders = {"jaxdescent": ours, "Optimistix": with_optimistix}
                entrants = {name: program(build(fits), fits) for name, build in builders.items()}
                if fits is peaks:
                    entrants["SciPy loop"] = partial(with_scipy, fits, count // 5), "-"
                rows += race(case, fits, entrants, min(repeats, 2))
    header = ["Model", "Solver", "µs a fit", "Time ÷ ours", "Solved", "Digits", "Compile (s)"]
    common.print_table(header, rows)


if __name__ == "__main__":
    main()
