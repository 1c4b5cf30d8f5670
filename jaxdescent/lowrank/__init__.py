"""Low-rank factorisation of matrices with missing entries."""

from jaxdescent.lowrank.api import factorize
from jaxdescent.lowrank.projection import derivatives, residual
from jaxdescent.lowrank.result import Factorization
from jaxdescent.lowrank.scenes import Scene, structure_from_motion

__all__ = [
    "Factorization",
    "Scene",
    "derivatives",
    "factorize",
    "residual",
    "structure_from_motion",
]
