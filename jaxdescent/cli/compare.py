"""`jaxdescent compare`: classical and learned descent, on problems that need no data."""

import argparse
import sys
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

from jaxdescent.cli.cores import mesh_of_all_devices
from jaxdescent.io.files import replacing
from jaxdescent.runtime.extras import require
from jaxdescent.study.comparison import Comparison
from jaxdescent.study.experiment import Experiment
from jaxdescent.study.problems import SCALAR_FUNCTIONS, curve_fits, scalar_function

_PROBLEMS = (*SCALAR_FUNCTIONS, "curves", "pose")
_FORMATS = (".png", ".pdf", ".svg", ".jpg")


def add_commands(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "compare",
        help="compare Newton, Gauss-Newton, LM and SDM on built-in problems",
        description="Compare Newton, Gauss-Newton, LM and SDM on built-in problems.",
    )
    parser.add_argument(
        "--problems", nargs="+", choices=_PROBLEMS, default=_PROBLEMS, help="default: all"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("comparison.png"), help="default: %(default)s"
    )
    parser.add_argument(
        "--trials", type=int, default=1000, help="curve fits and poses (default: %(default)s)"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.set_defaults(run=_run)


def _experiment(name: str, trials: int, seed: int) -> Experiment:
    if name == "pose":
        from jaxdescent.study.pose_problem import camera_pose

        return camera_pose(trials, seed)
    return curve_fits(trials, seed) if name == "curves" else scalar_function(name)


def _run(options: argparse.Namespace) -> None:
    if options.trials < 1 or options.seed < 0:
        raise ValueError("--trials must be at least 1, and --seed at least 0")
    if options.output.suffix.lower() not in _FORMATS:
        raise ValueError(f"--output must end in one of {', '.join(_FORMATS)}: {options.output}")
    try:
        figures = require("matplotlib.figure", "plot", "The figure")
    except ImportError as error:
        figures = None
        print(f"jaxdescent: tables only. {error}", file=sys.stderr)

    mesh, comparisons = mesh_of_all_devices(), {}
    bar = tqdm(dict.fromkeys(options.problems), unit="problem", leave=False)
    with jax.enable_x64(True), bar:
        for name in bar:
            bar.set_description(f"{name}: training")
            experiment = _experiment(name, options.trials, options.seed)
            bar.set_description(f"{name}: solving")
            # The scalar problems are too few to be worth a second core.
            comparison = experiment.run(mesh=None if name in SCALAR_FUNCTIONS else mesh)
            bar.write(f"{experiment.title}\n{comparison}\n", file=sys.stdout)
            if figures is not None:
                bar.set_description(f"{name}: recording steps")
                comparison.convergence()
            comparisons[experiment.title] = comparison
    if figures is not None:
        with replacing(options.output) as temporary:
            _figure(figures, comparisons).savefig(temporary, dpi=110)
        print(f"Wrote {options.output}")


def _figure(figures: Any, comparisons: dict[str, Comparison]) -> Any:
    columns = 1 if len(comparisons) < 4 else 2
    rows = -(-len(comparisons) // columns)
    figure = figures.Figure(figsize=(9.5 * columns, 3.4 * rows), layout="constrained")
    panels = figure.subfigures(rows, columns, squeeze=False).flat
    for panel, (title, comparison) in zip(panels, comparisons.items(), strict=False):
        panel.suptitle(title)
        comparison.plot(axes=panel.subplots(1, 2))
    return figure
