"""A problem that is ready to be compared."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxtyping import PyTree

from jaxdescent.core.methods.chain import Chain
from jaxdescent.core.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.core.methods.method import Method
from jaxdescent.core.methods.newton import GaussNewton, Newton
from jaxdescent.core.problems.formulation import Function
from jaxdescent.study.compare import compare
from jaxdescent.study.comparison import Comparison


class Experiment(NamedTuple):
    """The arguments of `compare`, with a title."""

    title: str
    residual: Function
    starts: PyTree
    args: PyTree
    solutions: PyTree
    methods: Mapping[str, Method]
    tolerance: float
    options: Mapping[str, Any] | None = None  # such as retract, tangent and difference

    def run(self, **changes: Any) -> Comparison:
        given = {"methods": self.methods, "solutions": self.solutions, "tolerance": self.tolerance}
        return compare(
            self.residual, self.starts, self.args, **{**given, **(self.options or {}), **changes}
        )


def classical_and(**cascades: Method) -> dict[str, Method]:
    """Newton, GN and LM; these cascades; and the last of them followed by LM."""
    name, last = list(cascades.items())[-1]
    classical = {"Newton": Newton(), "GN": GaussNewton(), "LM": LevenbergMarquardt()}
    return classical | cascades | {f"{name}→LM": Chain(last, LevenbergMarquardt())}
