"""Redraw the eight experiments of "Lucas-Kanade 20 Years On: Part 3" on its authors' photo."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.align import trials
from benchmarks.common import parser, print_table
from benchmarks.papers.lucas_kanade_experiments import EXPERIMENTS, run

# The rate of convergence is drawn for the trials of this σ.
RATE_SIGMA = 4
STYLES = ["o-", "s--", "^-.", "v:", "D-", "x--"]


def draw(axes, title, sigmas, outcomes):
    """Rate and frequency of convergence, and the rate of λ; `outcomes` has one entry for each σ."""
    rate, frequency, appearance = axes
    shown = outcomes[sigmas.index(RATE_SIGMA)]
    for (name, outcome), style in zip(shown.items(), STYLES, strict=False):
        look = {"label": name.upper(), "markersize": 4, "fillstyle": "none"}
        shares = [100 * own[name].converged.mean() for own in outcomes]
        look["color"] = frequency.plot(sigmas, shares, style, **look)[0].get_color()
        for panel, errors in ((rate, outcome.errors), (appearance, outcome.appearance_errors)):
            if errors is not None and outcome.converged.any():
                panel.plot(errors[outcome.converged].mean(axis=0), style, **look)
    rate.set(
        title=title,
        xlabel=f"Step, of trials that converge at σ = {RATE_SIGMA}",
        ylabel="RMS point error (px)",
    )
    frequency.set(xlabel="Point σ (px)", ylabel="% converged", ylim=(-3, 103))
    appearance.set(xlabel="Step", ylabel="Error of λ")
    frequency.legend(fontsize="small")


def main():
    flags = parser(__doc__)
    flags.add_argument("--trials", type=int, default=100, help="for each σ; the paper has 5000")
    flags.add_argument(
        "--experiments", type=int, nargs="+", choices=EXPERIMENTS, help="default: all"
    )
    options = flags.parse_args()
    photo, offsets = trials.takeo()
    if not 0 < options.trials <= len(offsets):
        flags.error(f"--trials must be from 1 to {len(offsets)}")
    count, sigmas = (3, [2, 4]) if options.quick else (options.trials, [1, 2, 4, 6, 8, 10])
    options.output.mkdir(parents=True, exist_ok=True)

    for number in options.experiments or ([1, 6] if options.quick else EXPERIMENTS):
        settings = EXPERIMENTS[number]
        figure, axes = plt.subplots(
            3, len(settings), figsize=(4.5 * len(settings), 9.5), layout="constrained"
        )
        rows = []
        for column, (title, setting) in zip(axes.T, settings.items(), strict=True):
            outcomes = [run(setting, photo, s * offsets[:count], seed=s) for s in sigmas]
            draw(column, title, sigmas, outcomes)
            shares = [
                np.mean([own[name].converged for own in outcomes]) for name in setting.algorithms
            ]
            rows.append([title, *(f"{share:.0%}" for share in shares)])
        figure.suptitle(f"Experiment {number}: {count} trials for each σ")
        figure.savefig(options.output / f"lucas_kanade_{number}.png", dpi=90)
        plt.close(figure)
        print(f"Experiment {number}: converged, of {count} trials at each σ in {sigmas}")
        print_table(
            ["Setting", *(name.upper() for name in next(iter(settings.values())).algorithms)], rows
        )


if __name__ == "__main__":
    main()
