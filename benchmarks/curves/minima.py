"""Time, and share of members at the best minimum, beside loops of SciPy and lmfit.

The best minimum is the least cost that 30 random starts find, or any of the fits compared.
"""

import inspect
import time
import warnings

import lmfit
import numpy as np
from scipy import optimize, special

import jaxdescent as jd
from benchmarks import common
from benchmarks.curves import datasets, simulated


def fit(data, p0, mask=None):
    options = {"bounds": data.bounds, "noise": data.noise, "ndim": data.ndim, "progress": False}
    return jd.curve_fit(data.model, data.x, data.y, p0, mask=mask, **options)


def timed(data, p0):
    """The cost and success of each member, the seconds for one, and the seconds to compile."""
    begin = time.perf_counter()
    fit(data, p0)
    first = time.perf_counter() - begin
    result, seconds = common.timed(fit, data, p0, repeats=2)
    return result, seconds / len(data.y), first - seconds


def least_of_random_starts(data, chosen, count):
    """Starts are even between the bounds; where those are far apart, up to thrice the usual one."""
    start, (lower, upper) = np.array(data.start), np.array(data.bounds)
    far = upper - lower > 1000 * np.abs(start) + 20
    low, high = np.where(far, 0, lower), np.where(far, 3 * start, upper)
    starts = np.clip(np.random.default_rng(0).uniform(low, high, (count, len(low))), lower, upper)
    mask = np.isin(np.arange(len(data.y)), chosen)
    return np.fmin.reduce([fit(data, p0, mask).cost[chosen] for p0 in starts])


def residual_of(member):
    known = np.isfinite(member.y)
    y = member.y[known]

    def residual(parameters):
        mean = member.model(member.x, *parameters, xp=np)[known]
        if member.noise == "gaussian":
            return mean - y
        return np.sign(mean - y) * np.sqrt(2 * special.kl_div(y, np.maximum(mean, 1e-10)).clip(0))

    return residual


def with_scipy(member):
    residual = residual_of(member)
    return optimize.least_squares(residual, member.start, bounds=member.bounds, x_scale="jac").cost


def with_lmfit(member):
    residual, parameters = residual_of(member), lmfit.Parameters()
    names = list(inspect.signature(member.model).parameters)[1:-1]
    for name, value, low, high in zip(names, member.start, *member.bounds, strict=True):
        # Its transformation has no slope on a bound, so a start there would never move.
        value = high - 0.02 * (high - low) if value == high else value
        parameters.add(name, value, min=low, max=high)
    return lmfit.minimize(lambda p: residual(p.valuesdict().values()), parameters).chisqr / 2


def row(name, data, judged, looped, starts):
    """Times are for all of `data`; shares for `judged` members, or `looped` for the peers."""
    chosen = np.linspace(0, len(data.y) - 1, min(judged, len(data.y))).astype(int)
    fits = [timed(data, p0) for p0 in (None, data.start)]
    costs, seconds = [result.cost[chosen] for result, *_ in fits], [each for _, each, _ in fits]
    best = np.fmin.reduce([least_of_random_starts(data, chosen, starts), *costs])
    shares = [np.mean(cost <= best * (1 + 1e-4)) for cost in costs]
    few = np.linspace(0, len(chosen) - 1, min(looped, len(chosen))).astype(int)
    for peer in (with_scipy, with_lmfit):
        begin = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            cost = np.array([peer(data.take(member)) for member in chosen[few]])
        seconds.append((time.perf_counter() - begin) / len(few))
        shares.append(np.mean(cost <= best[few] * (1 + 1e-4)))
    cells = [
        f"{share:.1%}, {1e6 * s:,.{int(s < 1e-4)}f} µs"
        for share, s in zip(shares, seconds, strict=True)
    ]
    ratio, converged = seconds[0] / seconds[1], fits[0][0].success.mean()
    return name, len(data.y), *cells, f"{ratio:.1f}", f"{converged:.1%}", f"{fits[0][2]:.0f} s"


def main():
    parser = common.parser(__doc__)
    names = [*datasets.SETS, *simulated.NAMES]
    parser.add_argument("sets", nargs="*", help=f"of {', '.join(names)}; by default the real ones")
    parser.add_argument("--members", type=int, default=50_000, help="the most of a real set")
    parser.add_argument("--judged", type=int, default=2000, help="members that get random starts")
    parser.add_argument("--looped", type=int, default=100, help="members that the peers fit")
    flags = parser.parse_args()
    sizes = (64, 5, 2) if flags.quick else (flags.judged, flags.looped, 30)
    header = ["set", "members", "no guess", "one start", "SciPy", "lmfit"]
    header += ["no guess / one start", "converged", "compiling"]
    rows = []
    for name in flags.sets or (["look_locker"] if flags.quick else datasets.SETS):
        if name in datasets.SETS:
            data = datasets.SETS[name](common.data_dir()).sample(flags.members)
        else:
            data = simulated.simulate(name, sizes[0], seed=1)
        rows.append(row(name, data, *sizes))
        print(*rows[-1], sep="; ", flush=True)
    common.print_table(header, rows)


if __name__ == "__main__":
    main()
