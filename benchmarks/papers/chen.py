"""Figure 4.3 of Chen (2011): how often, and how fast, four methods complete feature tracks."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxdescent as jd
from benchmarks import common

METHODS = {
    "Newton": jd.Newton(),
    "LM_N": jd.LevenbergMarquardt(hessian="exact", damping="textbook"),
    "GN": jd.GaussNewton(),
    "LM_GN": jd.LevenbergMarquardt(damping="textbook"),
}
LEVELS = {"near": 0.001 * np.arange(1, 11), "far": 0.05 * np.arange(1, 11)}
PAPER = {
    "near": {"Newton": 22.3, "LM_N": 99.8, "GN": 100.0, "LM_GN": 100.0},
    "far": {"Newton": 0.0, "LM_N": 87.2, "GN": 97.5, "LM_GN": 97.7},
}
PLAIN = "Newton, gauge left free"
# The paper gives no limit. Newton either converges in a few steps or wanders.
STEPS = {"Newton": 30, "LM_N": 1000, "GN": 300, "LM_GN": 1000}


def solve(scene, start, name):
    """The final cost, and the number of steps that were accepted."""
    method, steps = METHODS[name], STEPS[name]
    fit = jd.lowrank.factorize(
        scene.matrix, 4, init=start, method=method, jacobian="full", max_steps=steps, history=True
    )
    return float(fit.cost), np.diff(np.asarray(fit.history.x), axis=0).any(axis=(1, 2)).sum()


def plain_newton(scene, left, optimum):
    """Figure 1.1 to the letter: all 240 numbers move, by the inverse of the whole Hessian."""
    for step in range(STEPS["Newton"]):
        cost, gradient, hessian = jd.lowrank.derivatives(left, scene.matrix, hessian="exact")
        if not cost > optimum * (1 + 1e-6):
            return float(cost), step
        left = left - np.linalg.solve(hessian.reshape(240, 240), gradient.ravel()).reshape(60, 4)
    return np.inf, step


def trial(key, level, names, setting):
    """For each method: whether it reached the optimum, and in how many steps."""
    scene_key, start_key = jax.random.split(key)
    scene = jd.lowrank.structure_from_motion(scene_key, **setting)
    start = np.asarray(scene.basis + level * jax.random.normal(start_key, scene.basis.shape))
    optimum = solve(scene, scene.basis, "LM_GN")[0]
    ends = [
        plain_newton(scene, start, optimum) if name == PLAIN else solve(scene, start, name)
        for name in names
    ]
    return [(cost <= optimum * (1 + 1e-6), steps) for cost, steps in ends]


def draw(outcomes, levels, names, path):
    figure, axes = plt.subplots(
        2, len(outcomes), figsize=(10, 7), layout="constrained", squeeze=False
    )
    for (group, outcome), (rates, speeds) in zip(outcomes.items(), axes.T, strict=True):
        reached, steps = np.moveaxis(outcome, -1, 0)
        wins = reached.sum(axis=1)
        mean_steps = (reached * steps).sum(axis=1) / np.where(wins > 0, wins, np.nan)
        for k, name in enumerate(names):
            style = {"marker": "osx+d"[k], "color": f"C{k}", "fillstyle": "none", "label": name}
            rates.plot(levels[group], 100 * reached.mean(axis=1)[:, k], **style)
            speeds.plot(levels[group], mean_steps[:, k], **style)
        rates.set(title=f"{group.capitalize()} starts", ylabel="converged (%)", ylim=(-3, 103))
        speeds.set(xlabel="noise added to the true basis", ylabel="mean accepted steps", ylim=0)
    axes[0, 0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--trials", type=int, default=20, help="at each level; the paper has 1000")
    flags.add_argument("--methods", nargs="+", default=[*METHODS], choices=[*METHODS])
    flags.add_argument("--free-gauge", action="store_true", help="add Newton with no gauge fixed")
    flags.add_argument("--noise", type=float, default=2.0, help="of the tracks, in pixels")
    flags.add_argument("--elevation", type=float, default=0.0, help="of the camera, in degrees")
    flags.add_argument("--closed", action="store_true", help="tracks run on into the first frame")
    flags.add_argument("--starts", nargs="+", default=[*LEVELS], choices=[*LEVELS])
    options = flags.parse_args()
    setting = {name: getattr(options, name) for name in ("noise", "elevation", "closed")}
    jax.config.update("jax_enable_x64", True)
    trials = 1 if options.quick else options.trials
    levels = {group: row[::9] if options.quick else row for group, row in LEVELS.items()}
    names = options.methods + [PLAIN] * options.free_gauge

    outcomes, rows = {}, []
    for group in options.starts:
        keys = jax.random.split(
            jax.random.key([*LEVELS].index(group)), (len(levels[group]), trials)
        )
        outcomes[group] = np.array(
            [
                [trial(key, level, names, setting) for key in row]
                for level, row in zip(levels[group], keys, strict=True)
            ]
        )
        for name, (reached, steps) in zip(
            names, outcomes[group].transpose(2, 3, 0, 1), strict=True
        ):
            rate = f"{100 * reached.mean():.1f}% ({reached.sum()} of {reached.size})"
            mean_steps = f"{steps[reached > 0].mean():.1f}" if reached.any() else "-"
            rows.append([group, name, rate, f"{PAPER[group][name.split(',')[0]]}%", mean_steps])
    common.print_table(["Starts", "Method", "Converged", "Paper", "Mean steps"], rows)
    draw(outcomes, levels, names, options.output / "chen_figure_4_3.png")


if __name__ == "__main__":
    main()
