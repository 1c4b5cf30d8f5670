"""Image alignment: the Lucas-Kanade family with appearance variation, and a learned aligner."""

from jaxdescent.align.aligner import Aligner, Alignment
from jaxdescent.align.appearance import pca
from jaxdescent.align.learning import learn
from jaxdescent.align.preparation import prepare
from jaxdescent.align.resampling import warp
from jaxdescent.align.residual import Residual
from jaxdescent.align.tracking import track

__all__ = ["Aligner", "Alignment", "Residual", "learn", "pca", "prepare", "track", "warp"]
