"""The 35 Moré-Garbow-Hillstrom problems from 1, 10 and 100 times their standard starts."""

import functools
import warnings

import jax
import numpy as np

import jaxdescent as jd
from benchmarks import common
from benchmarks.solvers import mgh_problems, peers

TIGHT = {"tol": 1e-14, "max_steps": 10_000}
PEERS = {
    "SciPy trf": functools.partial(peers.scipy_solver, **TIGHT),
    "SciPy lm": functools.partial(peers.scipy_solver, method="lm", **TIGHT),
    "Optimistix LM": functools.partial(peers.optimistix_solver, **TIGHT),
}


def main():
    flags = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    names = ["jaxdescent, default", *PEERS]
    reached, seconds, rows = [], np.zeros(len(names)), []
    for name, problem in list(mgh_problems.PROBLEMS.items())[: 2 if flags.quick else None]:

        def ours(start, _, problem=problem):
            return jd.least_squares(problem.residual, start).x

        starts, found = mgh_problems.starts(problem), []
        for index, solve in enumerate(
            [ours, *(build(problem.residual) for build in PEERS.values())]
        ):
            solve(starts[0], None)  # compiles
            runs = [common.timed(solve, start, None, repeats=1) for start in starts]
            found.append([mgh_problems.reached(problem, x) for x, _ in runs])
            seconds[index] += sum(time for _, time in runs)
        reached.append(found)
        missed = [jd.least_squares(problem.residual, x) for x in starts[~np.array(found[0])]]
        if not np.all(found):
            ends = ", ".join(f"{jd.Status(int(s.status)).name} at {2 * s.cost:.6g}" for s in missed)
            rows.append([name, *("".join("✓" if ok else "·" for ok in f) for f in found), ends])
    common.print_table(["Problem", *names, "Our other endings (Σr²)"], rows)

    counts = np.sum(reached, axis=0)
    summary = [
        [name, *count, count.sum(), f"{time / seconds[0]:.1f}"]
        for name, count, time in zip(names, counts, seconds, strict=True)
    ]
    header = ["Solver", "1×", "10×", "100×", f"Total of {3 * len(reached)}", "Time ÷ ours"]
    common.print_table(header, summary)


if __name__ == "__main__":
    main()
