"""Low-rank factorisation of real matrices: the best known optima, success rates and speed."""

import sys
import time

import jax
import numpy as np
import scipy.io

import jaxdescent as jd
from benchmarks import common
from benchmarks.lowrank import peers
from jaxdescent.lowrank import factorize

# The rank, and the best known RMS (Hong and Fitzgibbon, 2015, table 4).
FILES = {
    "dino_trimmed": (4, 1.084673),
    "dino": (4, 1.134558),
    "giraffe": (6, 0.322795),
    "face": (4, 0.022259),
    "sculpture": (3, 0.089680),
    "um_boy": (4, 1.266484),
}
TEXTBOOK = jd.LevenbergMarquardt(damping="textbook")


def load(name):
    stored = scipy.io.loadmat(common.data_dir() / "lowrank" / f"{name}.mat")
    return np.where(stored["W"] > 0, stored["M"].astype(float), np.nan), *FILES[name]


def reached(rms, best):
    return np.asarray(rms) < best + 1e-6  # the optima are given to six decimals


def gaussian(seed, matrix, rank):
    return np.random.default_rng(seed).normal(size=(len(matrix), rank))


def optima(names, _):
    rows = []
    for name in names:
        matrix, rank, best = load(name)
        first, again = (common.timed(factorize, matrix, rank, repeats=1) for _ in range(2))
        fit, times = again[0], [f"{again[1]:.2f}", f"{first[1] - again[1]:.1f}"]
        rows.append([name, f"{best:.6f}", f"{fit.rms:.6f}", fit.success, fit.starts, *times])
    header = ["File", "Best known", "Found", "Success", "Starts", "Time (s)", "Compiling (s)"]
    common.print_table(header, rows)


def rates(names, trials, label, solve):
    rows = []
    for name in names:
        matrix, rank, best = load(name)
        fits = [solve(matrix, rank, seed) for seed in range(trials)]
        wins = reached([f.rms for f in fits], best).sum()
        medians = np.median([(f.starts, f.steps) for f in fits], axis=0)
        rows.append([name, f"{wins} of {trials}", *(f"{median:.0f}" for median in medians)])
    common.print_table([label, "Reached", "Median starts", "Median steps"], rows)


def at_defaults(matrix, rank, seed):
    fit = factorize(matrix, rank, key=jax.random.key(seed))
    print(f"key {seed}: {fit.rms:.6f} after {fit.starts} starts", file=sys.stderr)
    return fit


def from_key(matrix, rank, seed):
    return factorize(matrix, rank, key=jax.random.key(seed), restarts=1)


def from_init(matrix, rank, seed, **options):
    return factorize(matrix, rank, init=gaussian(seed, matrix, rank), **options)


def race(names, most, contenders):
    matrix, rank, best = load(names[0])
    rows = []
    for label, run in contenders(matrix, rank).items():
        # SciPy has nothing to compile, and is too slow for as many starts.
        trials = -(-most // 4) if label.startswith("SciPy") else most
        if not label.startswith("SciPy"):
            run(0)
        start = time.perf_counter()
        ends = np.array([float(run(seed)) for seed in range(trials)])
        seconds, wins = time.perf_counter() - start, reached(ends, best).sum()
        to_optimum = f"{seconds / wins:.2f}" if wins else f"over {seconds:.0f}"
        cells = f"{wins} of {trials}", f"{np.nanmin(ends):.6f}", f"{seconds / trials:.2f}"
        rows.append([label, *cells, to_optimum])
        print(f"{label}: {wins} of {trials} in {seconds:.1f} s", file=sys.stderr)
    common.print_table([names[0], "Reached", "Least RMS", "Run (s)", "To the optimum (s)"], rows)


def from_gaussian(matrix, rank, **options):
    return lambda seed: from_init(matrix, rank, seed, **options).rms


def against_peers(matrix, rank):
    data = np.nan_to_num(matrix), 1.0 * ~np.isnan(matrix)

    def peer(function):
        return lambda seed: function(gaussian(seed, matrix, rank), *data)

    return {
        "factorize, restarts=1": lambda seed: from_key(matrix, rank, seed).rms,
        "factorize, Gaussian init": from_gaussian(matrix, rank),
        "dense masked assembly": peer(peers.dense_assembly),
        "alternating least squares": peer(peers.alternation),
        "SciPy, joint fit": peer(peers.scipy_joint),
    }


def against_options(matrix, rank):
    return {
        "Kaufman, textbook damping": from_gaussian(matrix, rank),
        "full Jacobian, textbook damping": from_gaussian(matrix, rank, jacobian="full"),
        "Kaufman, trust region": from_gaussian(matrix, rank, method=jd.LevenbergMarquardt()),
    }


def iteration(names, _):
    """Whole iterations, as the difference between a long solve and one that takes no step."""
    matrix, rank, _ = load(names[0])
    start = np.linalg.qr(gaussian(0, matrix, rank))[0]

    def autodiff(steps):
        return jd.least_squares(
            jd.lowrank.residual, start, matrix, method=TEXTBOOK, max_steps=steps
        )

    def tuned(jacobian):
        return lambda steps: factorize(matrix, rank, init=start, jacobian=jacobian, max_steps=steps)

    paths = {"autodiff": (autodiff, 2), "tuned, full": (tuned("full"), 40)}
    paths["tuned, Kaufman"] = (tuned("kaufman"), 40)
    seconds = {}
    for label, (run, steps) in paths.items():
        (long, more), (_, less) = (common.timed(run, k, repeats=3) for k in (steps, 0))
        seconds[label] = (more - less) / int(long.steps)
    # The general solver may turn to an SVD of J, so this part of it is the fairer baseline.
    floor = common.timed(jd.gauss_newton_hessian, jd.lowrank.residual, start, matrix, repeats=4)[1]
    seconds["autodiff, JᵀJ alone"] = floor
    rows = [[label, f"{1e3 * t:.2f}", f"{floor / t:.3g}×"] for label, t in seconds.items()]
    common.print_table([names[0], "Iteration (ms)", "Speed against JᵀJ alone"], rows)

    lengths = np.sum(~np.isnan(matrix), axis=0)
    columns = 2 * lengths.sum() * (rank + 1) ** 2
    assembly = np.sum(lengths * (lengths + 1) / 2) * (2 * rank + rank * (rank + 1))
    work = (columns + assembly + start.size**3 / 3) / 1e6
    print(f"A Kaufman iteration needs {work:.1f} MFLOP, {start.size**3 / 3e6:.1f} in Cholesky\n")


PARTS = {
    "optima": optima,
    "keys": lambda *given: rates(*given, "Defaults", at_defaults),
    "rates": lambda *given: rates(*given, "restarts=1", from_key),
    "raw": lambda *given: rates(*given, "Gaussian init", from_init),
    "iteration": iteration,
    "peers": lambda *given: race(*given, against_peers),
    "options": lambda *given: race(*given, against_options),
}


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--parts", nargs="+", default=[*PARTS], choices=[*PARTS])
    flags.add_argument("--files", nargs="+", default=[*FILES], choices=[*FILES])
    flags.add_argument("--trials", type=int, default=20, help="random starts for each rate")
    options = flags.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        options.parts, options.files, options.trials = ["optima", "peers"], ["dino_trimmed"], 1
    for part in options.parts:
        PARTS[part](options.files, options.trials)


if __name__ == "__main__":
    main()
