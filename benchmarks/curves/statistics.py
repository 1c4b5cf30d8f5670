"""Whether the errors of `curve_fit` can be trusted: coverage, efficiency and certified values."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxdescent as jd
from benchmarks import common
from benchmarks.curves import datasets
from benchmarks.solvers import nist_problems


def decay(t, height, rate, offset):
    return height * jnp.exp(-rate * t) + offset


def _share_inside(interval, truth):
    return float(np.mean((interval[0] <= truth) & (truth <= interval[1])))


def coverage(count):
    """How often 95% intervals and the band hold the truth, for decays of 16 points."""
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 16)
    truth = {"height": rng.uniform(2, 4, count), "rate": rng.uniform(0.7, 2, count), "offset": 1}
    clean = truth["height"][:, None] * np.exp(-np.outer(truth["rate"], t)) + 1
    fit = jd.curve_fit(decay, t, clean + rng.normal(0, 0.05, clean.shape))
    shares = {name: _share_inside(pair, truth[name]) for name, pair in fit.intervals().items()}
    return shares | {"band": _share_inside(fit.band(), clean)}


class Spots(NamedTuple):
    converged: float
    scatter: float  # of the position, over the Cramér-Rao bound
    coverage: float


def spots(count, photons=300, background=1, noise="poisson"):
    grid = tuple(np.meshgrid(np.arange(-3.0, 4), np.arange(-3.0, 4)))
    truth = np.array([photons, 0.3, -0.2, 1.1, background])

    def mean(parameters):
        return datasets.spot(grid, *parameters, xp=np).ravel()

    slopes = optimize.approx_fprime(truth, mean)
    bound = np.diag(np.linalg.inv(slopes.T @ (slopes / mean(truth)[:, None])))[1:3].sum()
    y = np.random.default_rng(0).poisson(mean(truth).reshape(7, 7), (count, 7, 7))
    bounds = (0, -3, -3, 0.5, 0), (np.inf, 3, 3, 3, np.inf)
    fit = jd.curve_fit(
        datasets.spot, grid, y, (200, 0, 0, 1.3, 2), bounds=bounds, noise=noise, ndim=2
    )
    squares = np.sum((fit[0] - truth)[:, 1:3] ** 2, axis=1)
    inside = _share_inside(fit.intervals()["x0"], truth[1])
    return Spots(fit.success.mean(), np.sqrt(squares.mean() / bound), inside)


def osipi(folder):
    for name, (data, references) in datasets.osipi(folder).items():
        fit = jd.curve_fit(data.model, data.x, data.y, bounds=data.bounds)
        inside = [np.abs(fit.params[k] - value) <= most for k, (value, most) in references.items()]
        yield name, f"{np.sum(np.all(inside, axis=0) & fit.success)} of {len(data.y)}"


def nist(folder, names):
    for name in names:
        problem = nist_problems.load(folder / "nist", name)

        def model(x, *b, name=name):
            return nist_problems.MODELS[name](jnp.array(b), x)

        fit = jd.curve_fit(model, *problem.data, problem.starts[1])
        pairs = (fit[0], problem.certified), (list(fit.errors.values()), problem.deviations)
        yield name, bool(fit.success), *(f"{nist_problems.digits(*pair):.1f}" for pair in pairs)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--nist", nargs="*", default=nist_problems.MODELS, help="which problems")
    flags = parser.parse_args()
    quick = flags.quick
    count = 500 if quick else 10_000
    common.print_table(
        ["95% interval", "covers"], [(k, f"{v:.1%}") for k, v in coverage(count).items()]
    )
    cases = [
        (300, 1, "poisson"),
        (100, 0.2, "poisson"),
        (3000, 20, "poisson"),
        (300, 1, "gaussian"),
    ]
    rows = []
    for case in cases[: 1 if quick else None]:
        found = spots(count // 2, *case)
        rows.append(
            [*case, f"{found.converged:.2%}", f"{found.scatter:.3f}", f"{found.coverage:.1%}"]
        )
    header = ["photons", "background", "noise", "converged", "scatter / bound", "x0 covered"]
    common.print_table(header, rows)
    folder = common.data_dir()
    names = ["Misra1a"] if quick else flags.nist
    common.print_table(["NIST", "success", "digits of values", "of errors"], nist(folder, names))
    if not quick:
        common.print_table(["OSIPI, no guess", "converged within tolerance"], osipi(folder))


if __name__ == "__main__":
    main()
