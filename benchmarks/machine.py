"""This machine's arithmetic and memory rates under JAX: the limits that the benchmarks cite."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import common


def main():
    flags = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    side, length = (256, 1 << 18) if flags.quick else (2048, 1 << 25)
    rows = []
    for dtype in (np.float32, np.float64):
        matrix, large, small = (jnp.ones(s, dtype) for s in ((side, side), length, 4096))

        def exponentials(x):
            return jax.lax.fori_loop(0, 2000, lambda _, x: jnp.exp(-x), x)

        seconds = [
            common.timed(jax.jit(function), array)[1]
            for function, array in (
                (lambda a: a @ a, matrix),
                (jnp.sum, large),
                (exponentials, small),
            )
        ]
        amounts = 2 * side**3, large.nbytes, 2000 * small.size
        rates = [f"{amount / s / 1e9:.3g}" for amount, s in zip(amounts, seconds, strict=True)]
        rows.append([np.dtype(dtype).name, *rates])
    header = ["Type", "Matrix product (GFLOP/s)", "Reading memory (GB/s)", "exp, one core (G/s)"]
    common.print_table(header, rows)


if __name__ == "__main__":
    main()
