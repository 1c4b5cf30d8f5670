"""Bundle adjustment and pose graphs beside Ceres Solver, each at its defaults, in float64."""

import time

import jax

import jaxdescent as jd
from benchmarks import common
from benchmarks.sparse import ceres, problems

SCENE_SOLVERS = ("DENSE_SCHUR", "SPARSE_SCHUR", "ITERATIVE_SCHUR")
GRAPH_SOLVERS = ("SPARSE_NORMAL_CHOLESKY",)


def tasks(folder):
    for name in ("intel", "parking-garage"):
        graph = jd.io.read_g2o(folder / "g2o" / f"{name}.g2o.gz")
        yield name, problems.pose_graph(graph), GRAPH_SOLVERS
    scene = jd.io.read_bal(folder / "bal" / "problem-49-7776-pre.txt.gz")
    yield "Ladybug", problems.bundle_adjustment(scene), SCENE_SOLVERS


def main():
    flags = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    folder, rows = common.data_dir() / "sparse", []
    peer = ceres.build(flags.output)
    for name, task, solvers in tasks(folder):
        repeats = 1 if flags.quick else 20 if name == "intel" else 2
        start = time.perf_counter()
        jax.block_until_ready(task.solve())
        first = time.perf_counter() - start
        found, seconds = common.timed(task.solve, repeats=repeats)
        status = jd.Status(int(found.status)).name
        cells = [f"{found.cost:.7g}", int(found.steps), status, f"{seconds:.3f}"]
        ratio = ""
        if peer is not None:
            other = ceres.best_run(peer, task, solvers, repeats)
            ratio = f"{seconds / other.seconds:.2f}"
        rows.append([name, "jaxdescent", *cells, ratio, f"{first - seconds:.1f}"])
        if peer is not None:
            status = "CONVERGED" if other.converged else "MAX_STEPS"
            label = f"Ceres, {other.solver}"
            rows.append(
                [
                    "",
                    label,
                    f"{other.cost:.7g}",
                    other.steps,
                    status,
                    f"{other.seconds:.3f}",
                    "",
                    "",
                ]
            )
        if flags.quick:
            break
    header = ["Problem", "Solver", "Cost", "Steps", "Status", "Time (s)", "Ratio", "Compiling (s)"]
    common.print_table(header, rows)


if __name__ == "__main__":
    main()
