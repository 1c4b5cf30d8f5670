"""Time for a step, and memory, on simulated scenes of Ladybug's size and ten times that."""

import functools
import time

import jax
import jax.numpy as jnp

import jaxdescent as jd
from benchmarks import common
from benchmarks.sparse import problems

STEPS = 6


def timed(function, *arguments):
    """The result of a call, and the least processor time of three, summed over all cores."""
    times = []
    for _ in range(3):
        start = time.process_time()
        result = jax.block_until_ready(function(*arguments))
        times.append(time.process_time() - start)
    return result, min(times)


def measure(cameras, points):
    task = problems.bundle_adjustment(problems.simulated_scene(cameras, points))
    solve = functools.partial(jd.least_squares, max_steps=STEPS)
    program, _ = common.compiled(solve, task.blocks(), task.start)
    found, seconds = timed(program, task.blocks(), task.start)
    memory = program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return len(task.args), seconds / (int(found.steps) + 1), size


def gradient_cost(cameras, points):
    """The time that `grad` adds to a solve that takes no step, in seconds."""
    task = problems.bundle_adjustment(problems.simulated_scene(cameras, points))

    def focal(pixels):
        blocks = task._replace(args=pixels).blocks()
        return jnp.mean(jd.least_squares(blocks, task.start, max_steps=0).x["cameras"][:, 6])

    seconds = [timed(jax.jit(f), task.args)[1] for f in (focal, jax.value_and_grad(focal))]
    return seconds[1] - seconds[0]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--gradient", action="store_true", help="also time a derivative")
    flags = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    sizes = [(8, 200)] if flags.quick else [(49, 7776), (49, 77_760)]
    results, rows = [measure(*size) for size in sizes], []
    for size, (count, seconds, memory) in zip(sizes, results, strict=True):
        times = f"{1e3 * seconds:.1f} ({seconds / results[0][1]:.1f}×)"
        space = f"{memory / 1e6:.0f} ({memory / results[0][2]:.1f}×)"
        rows.append([*(f"{n:,}" for n in (*size, count)), times, space])
    header = ["Cameras", "Points", "Observations", "Step (CPU ms)", "Memory (MB)"]
    common.print_table(header, rows)
    if flags.gradient:
        print(
            f"A gradient by all pixels costs {gradient_cost(*sizes[0]) / results[0][1]:.1f} steps."
        )


if __name__ == "__main__":
    main()
