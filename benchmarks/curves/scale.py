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
    fit = jd.curve_fit(part.model, part.x, y, bounds=part.bounds, progress=False)
    beyond = common.peak_bytes() - y.nbytes
    row = count, f"{beyond / 1e6:.0f}", f"{fit.success.mean():.1%}"
    common.print_table(["members", "peak MB less the data", "converged"], [row])


def cpu_seconds(function):
    """The result of a second call, and its time summed over the cores."""
    function()
    begin = time.process_time()
    return function(), time.process_time() - begin


def own_tables(count):
    data, rows = simulated.simulate("look_locker", count), []
    for name, x in (("shared", data.x), ("its own", data.x + np.linspace(0, 1, count)[:, None])):

        def fit(x=x):
            return jd.curve_fit(data.model, x, data.y, bounds=data.bounds, progress=False)

        rows.append([name, f"{1e6 * cpu_seconds(fit)[1] / count:.0f}"])
    common.print_table(["x of a member", "CPU µs a fit"], rows)


def shared_lifetimes(counts):
    whole, rows = datasets.flim_tcells(common.data_dir()), []
    for count in counts:
        data = whole.sample(count)

        def fit(data=data):
            options = {"bounds": data.bounds, "noise": "poisson", "shared": ["tau1", "tau2"]}
            return jd.curve_fit(data.model, data.x, data.y, data.start, progress=False, **options)

        result, seconds = cpu_seconds(fit)
        lifetimes = [
            f"{result.params[name][0]:.4f} ± {result.errors[name][0]:.4f}"
            for name in ("tau1", "tau2")
        ]
        each = f"{1e6 * seconds / len(data.y):.0f}"
        rows.append([len(data.y), result.success.sum(), result.steps.max(), each, *lifetimes])
        print(*rows[-1], sep="; ", flush=True)
    common.print_table(
        ["pixels", "converged", "steps", "CPU µs a pixel", "τ₁ (ns)", "τ₂ (ns)"], rows
    )


def main():
    parser = common.parser(__doc__)
    parser.add_argument("parts", nargs="*", help="of million, tables and shared; by default all")
    flags = parser.parse_args()
    parts = flags.parts or (["million"] if flags.quick else ["million", "tables", "shared"])
    if "million" in parts:
        million(10_000 if flags.quick else 1_000_000)
    if "tables" in parts:
        own_tables(2048)
    if "shared" in parts:
        shared_lifetimes([6978, 872])


if __name__ == "__main__":
    main()
