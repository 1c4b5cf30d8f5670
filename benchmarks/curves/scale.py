"""Memory for a million members, and the time of tables for each member and of shared parameters."""

import time

import numpy as np

import jaxdescent as jd
from benchmarks import common
from benchmarks.curves import datasets, simulated


def million(count):
    """Run first, since the peak of a process never falls."""
    part = simulated.simulate("look_locker", 1000)
    y = np.tile(part.y, (count // 1000, 1))
    begin = time.perf_counter()
    fit = jd.curve_fit(part.model, part.x, y, bounds=part.bounds, progress=False)
    seconds, beyond = time.perf_counter() - begin, common.peak_bytes() - y.nbytes
    row = count, f"{seconds:.1f}", f"{beyond / 1e6:.0f}", f"{fit.success.mean():.1%}"
    common.print_table(
        ["members", "s, with compiling", "peak MB less the data", "converged"], [row]
    )


def own_tables(count):
    data, rows = simulated.simulate("look_locker", count), []
    for name, x in (("shared", data.x), ("its own", data.x + np.linspace(0, 1, count)[:, None])):

        def fit(x=x):
            return jd.curve_fit(data.model, x, data.y, bounds=data.bounds, progress=False)

        rows.append([name, f"{1e6 * common.timed(fit, repeats=2)[1] / count:.0f}"])
    common.print_table(["x of a member", "µs a fit"], rows)


def shared_lifetimes(counts):
    whole, rows = datasets.flim_tcells(common.data_dir()), []
    for count in counts:
        data = whole.sample(count)

        def fit(data=data):
            options = {"bounds": data.bounds, "noise": "poisson", "shared": ["tau1", "tau2"]}
            return jd.curve_fit(data.model, data.x, data.y, data.start, progress=False, **options)

        result, seconds = common.timed(fit, repeats=2)
        lifetimes = [
            f"{result.params[name][0]:.4f} ± {result.errors[name][0]:.4f}"
            for name in ("tau1", "tau2")
        ]
        each = f"{1e6 * seconds / len(data.y):.0f}"
        rows.append([len(data.y), result.success.sum(), result.steps.max(), each, *lifetimes])
    common.print_table(["pixels", "converged", "steps", "µs a pixel", "τ₁ (ns)", "τ₂ (ns)"], rows)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("parts", nargs="*", help="of million, tables and shared; by default all")
    flags = parser.parse_args()
    parts = flags.parts or (["million"] if flags.quick else ["million", "tables", "shared"])
    if "million" in parts:
        million(10_000 if flags.quick else 1_000_000)
    if "tables" in parts:
        own_tables(8192)
    if "shared" in parts:
        shared_lifetimes([1745, 6978])


if __name__ == "__main__":
    main()
