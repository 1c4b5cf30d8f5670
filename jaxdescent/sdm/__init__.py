"""The Supervised Descent Method: descent maps learned by regression.

See Xiong and De la Torre, "Supervised Descent Method and its Applications to Face Alignment"
(2013) and "Global Supervised Descent Method" (2015).
"""

from jaxdescent.sdm.cascade import Cascade
from jaxdescent.sdm.fine_tuning import fine_tune
from jaxdescent.sdm.partitions import ParameterSigns, PrincipalSigns, Regions
from jaxdescent.sdm.training import fit, sample_starts

__all__ = [
    "Cascade",
    "ParameterSigns",
    "PrincipalSigns",
    "Regions",
    "fine_tune",
    "fit",
    "sample_starts",
]
