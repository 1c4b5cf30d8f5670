"""Many small curve fits through plain jit(vmap(...)), beside Optimistix and a SciPy loop."""

import jax
import lineax
import numpy as np
import optimistix
import scipy.optimize

import jaxdescent as jd
from benchmarks import common
from benchmarks.batches.fits import make, solved


def ours(fits):
    return lambda start, data: jd.least_squares(fits.residual, start, data).x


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


def race(name, fits, repeats, single=False):
    inputs = jax.device_put((fits.starts, fits.data))
    rows = []
    for library, build in (("jaxdescent", ours), ("Optimistix", with_optimistix)):
        members = list(zip(*inputs, strict=True)) if single else [inputs]
        compile_time = np.inf
        for _ in range(min(repeats, 3)):
            jax.clear_caches()
            solve = build(fits) if single else jax.vmap(build(fits))
            program, seconds = common.compiled(solve, *members[0])
            compile_time = min(compile_time, seconds)

        def run(program=program, members=members):
            return [program(*member).block_until_ready() for member in members]

        x, seconds = common.timed(run, repeats=repeats)
        x = np.reshape(x, fits.starts.shape)
        rows.append([name, library, seconds / len(x), solved(fits, x), f"{compile_time:.2f}"])
    return rows


def main():
    flags = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    count, repeats = (200, 1) if flags.quick else (10_000, 3)
    # The first compilation of a process also starts the compiler, which is nobody's cost.
    common.compiled(lambda a: jax.numpy.linalg.cholesky(a @ a), np.eye(2))

    fits = make(count)
    races = [race(f"{count} fits, float64", fits, repeats)]
    x, seconds = common.timed(with_scipy, fits, count // 5, repeats=1)
    races[0].append([races[0][0][0], "SciPy loop", seconds / len(x), solved(fits, x), "-"])
    if not flags.quick:
        races.append(race(f"{count} fits, starts 3% off", make(count, off=0.03), repeats))
        with jax.enable_x64(False):
            races.append(race(f"{count} fits, float32", make(count, dtype=np.float32), repeats))
        races.append(race("1000 fits, 16 parameters, 512 points", make(1000, 5, 512), 2))
    races.append(race("one fit at a time", make(count // 50), 5 * repeats, single=True))

    header = ["Case", "Library", "µs a fit", "Time ÷ ours", "Solved", "Compile (s)"]
    rows = [
        [name, library, f"{1e6 * each:.1f}", f"{each / rows[0][2]:.1f}", f"{share:.2%}", compiling]
        for rows in races
        for name, library, each, share, compiling in rows
    ]
    common.print_table(header, rows)


if __name__ == "__main__":
    main()
