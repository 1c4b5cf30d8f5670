"""The result of `compare`: arrays, a table and plots."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdescent.core.solver.solution import Solution
from jaxdescent.plots.comparisons import median, plot_comparison


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """How each method did from each start. Printing it gives a table.

    Attributes:
        methods: The names, in the order of the first axis of each array.
        success: Whether the solution was reached; without known solutions, the method's own claim.
        error: The final distance to the solution, or None.
        cost: The final cost.
        steps: The steps taken.
        seconds: The best time for the whole batch, once compiled.
        compile_seconds: The time to trace and compile it.
        distance: The distance from each start to its solution, or else to the point of lowest
            cost that any method found from it.
        tolerance: The error that counts as a success, or None.
        results: Each method's batch of `Solution`s, by name.
    """

    methods: tuple[str, ...]
    success: Bool[np.ndarray, "methods starts"]
    error: Float[np.ndarray, "methods starts"] | None
    cost: Float[np.ndarray, "methods starts"]
    steps: Int[np.ndarray, "methods starts"]
    seconds: Float[np.ndarray, " methods"]
    compile_seconds: Float[np.ndarray, " methods"]
    distance: Float[np.ndarray, " starts"]
    tolerance: float | None
    results: dict[str, Solution]
    _curves: Callable[[], np.ndarray]

    @property
    def success_rate(self) -> Float[np.ndarray, " methods"]:
        return self.success.mean(axis=1)

    def convergence(self) -> Float[np.ndarray, "methods starts steps"]:
        """The error (or the cost) over the first 30 steps, from up to 500 of the starts.

        The first call solves again with a history, so that the timings are free of it.
        """
        return self._curves()

    def __repr__(self) -> str:
        count = self.success.shape[1]
        measure, values = ("cost", self.cost) if self.error is None else ("error", self.error)
        columns = {
            "method": self.methods,
            "success": [f"{rate:.1%}" for rate in self.success_rate],
            f"median {measure}": [f"{value:.2e}" for value in median(values)],
            "mean steps": [f"{steps:.1f}" for steps in self.steps.mean(axis=1)],
            "µs a solve": [f"{1e6 * seconds / count:.1f}" for seconds in self.seconds],
            "compile (s)": [f"{seconds:.2f}" for seconds in self.compile_seconds],
        }
        aligned = []
        for title, cells in columns.items():
            width, pad = max(map(len, (title, *cells))), str.rjust if aligned else str.ljust
            aligned.append([pad(cell, width) for cell in (title, *cells)])
        meaning = "as each method reports it"
        if self.tolerance is not None:
            meaning = f"ending within {self.tolerance:.3g} of the solution"
        rows = ["  ".join(row) for row in zip(*aligned, strict=True)]
        return "\n".join([*rows, f"{count} starts; success is {meaning}."])

    def plot(self, path: str | os.PathLike | None = None, *, axes: Any = None) -> Any:
        """Draw convergence, and success against starting distance. Returns the Matplotlib figure.

        Args:
            path: Where to save the figure, if anywhere.
            axes: Two axes to draw on, in place of a new figure.
        """
        return plot_comparison(self, path, axes)
