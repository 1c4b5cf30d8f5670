"""Real batches from one fixed start, through plain jit(vmap(...)) on one core, beside SciPy.

Only released names are used, so `--baseline FOLDER` can run the same on another checkout.
"""

import argparse
import json

import jax
import numpy as np
import scipy.optimize

import jaxdescent as jd
from benchmarks import common
from benchmarks.curves import datasets

SETS = ("t1_kidney", "dose_sarcoma", "smlm_pmhc")
RANDOM_STARTS = 20


def load(name, count):
    data = datasets.SETS[name](common.data_dir())
    complete = np.isfinite(data.y).all(axis=tuple(range(1, data.y.ndim)))
    return data.take(np.flatnonzero(complete)).sample(count)


def solver(data, bounded=True):
    """A function from the starts to the costs."""
    bounds = tuple(np.array(side, float) for side in data.bounds) if bounded else None

    def fit(start, x, y):
        def residual(p, given):
            return data.model(given[0], *p) - given[1]

        return jd.least_squares(residual, start, (x, y), bounds=bounds).cost

    own = not isinstance(data.x, tuple) and data.x.ndim > data.ndim
    mapped, inputs = jax.jit(jax.vmap(fit, (0, 0 if own else None, 0))), (data.x, data.y)
    return lambda starts: mapped(starts, *jax.device_put(inputs))


def timed_fits(data, repeats, bounded=True):
    """The costs from the set's own start, and the seconds for each fit."""
    solve = solver(data, bounded)
    starts = np.tile(np.array(data.start, float), (len(data.y), 1))
    solve(starts).block_until_ready()
    costs, seconds = common.timed(solve, starts, repeats=repeats)
    return np.asarray(costs).tolist(), seconds / len(starts), solve


def with_scipy(data):
    def fit(one):
        def residual(p):
            return (one.model(one.x, *p, xp=np) - one.y).ravel()

        return scipy.optimize.least_squares(residual, data.start, bounds=data.bounds).cost

    with np.errstate(over="ignore"):
        return [fit(data.take(member)) for member in range(len(data.y))]


def random_starts(data, rng):
    start, (low, high) = np.array(data.start, float), np.array(data.bounds, float)
    return rng.uniform(low, np.where(high > 1e5, 3 * start, high), (len(data.y), len(start)))


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--baseline", help="a folder that holds another version of jaxdescent")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--only-ours", action="store_true", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    common.on_one_core()
    jax.config.update("jax_enable_x64", True)
    count, repeats = (20, 1) if flags.quick else (1500, 5)
    if flags.only_ours:
        return print(json.dumps(timed_fits(load(flags.sets[0], count), repeats)[:2]))

    rows, rng = [], np.random.default_rng(0)
    for name in flags.sets[: 1 if flags.quick else None]:
        data = load(name, count)
        *ours, solve = timed_fits(data, repeats)
        runs = {"jaxdescent": ours}
        if flags.baseline:
            runs["baseline"] = common.in_a_process(
                "benchmarks.batches.real", "--only-ours", "--sets", name, package=flags.baseline
            )
        costs, seconds = common.timed(with_scipy, data, repeats=1)
        runs["SciPy loop"] = costs, seconds / len(costs)
        searches = [solve(random_starts(data, rng)) for _ in range(RANDOM_STARTS)]
        best = np.nanmin([*searches, *(costs for costs, _ in runs.values())], axis=0)
        for solver_name, (costs, each) in runs.items():
            share = np.mean(np.array(costs) <= best * (1 + 1e-4))
            rows.append(
                [name, solver_name, f"{1e6 * each:.1f}", f"{each / ours[1]:.1f}", f"{share:.1%}"]
            )
        if name == "t1_kidney" and not flags.quick:
            with jax.enable_x64(False):
                bounded, free = (timed_fits(data, repeats, on)[1] for on in (True, False))
            print(f"Float32: {1e6 * bounded:.1f} µs; without bounds, {free / bounded:.1f}× that")
    common.print_table(["Set", "Solver", "µs a fit", "Time ÷ ours", "At the best minimum"], rows)


if __name__ == "__main__":
    main()
