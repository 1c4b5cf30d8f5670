"""How JAX runs things: input, compiling, loops, chunks and devices. It knows no optimisation."""
