"""Why a solve stopped."""

import enum
from typing import Any

import numpy as np

RUNNING = -1


class Status(enum.IntEnum):
    """The values of a result's `status`. Only `CONVERGED` is a success."""

    CONVERGED = 0
    MAX_STEPS = 1
    NON_FINITE = 2
    STALLED = 3
    DEGENERATE = 4
    NOT_A_MINIMUM = 5
    OFF_TARGET = 6
    INFEASIBLE = 7

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.MAX_STEPS: "Ran out of steps. Raise max_steps, loosen tol, or start closer.",
    Status.NON_FINITE: (
        "Met NaN or infinity. Check the data and the start; "
        "LevenbergMarquardt steps around regions where the model is undefined."
    ),
    Status.STALLED: (
        "No step lowers the cost, yet the gradient is not zero. "
        "Check for a wrong Jacobian, a kink, a minimum at the edge of the model's domain, "
        "or residuals so small that their squares underflow."
    ),
    Status.DEGENERATE: (
        "The data do not determine the answer here: the cost is flat in some parameter. "
        "Start elsewhere, add bounds, or give more informative data."
    ),
    Status.NOT_A_MINIMUM: (
        "Stopped where the cost curves downwards: on a saddle or a maximum, or because it has no "
        "lower limit. Start elsewhere, or add damping or bounds."
    ),
    Status.OFF_TARGET: (
        "Ended on a poor match to the data. Start closer; "
        "for a learned method, train on problems like this one or chain it with LevenbergMarquardt."
    ),
    Status.INFEASIBLE: "The start or the answer is outside the region where the problem is posed.",
}


def describe(status: Any) -> str:
    """The message of one status, or a line with a count for each status in a batch."""
    codes = np.asarray(status)
    if codes.ndim == 0:
        return Status(int(codes)).message
    counts = zip(*np.unique(codes, return_counts=True), strict=True)
    return "\n".join(f"{n} of {codes.size}: {Status(int(code)).message}" for code, n in counts)
