"""Annotations, sparse problems, and with the extra `jaxdescent[vision]`, images and video."""

from jaxdescent.io.annotations import Annotations, read_annotations, read_points
from jaxdescent.io.bal import BundleAdjustment, read_bal
from jaxdescent.io.csv_writer import write_annotations
from jaxdescent.io.g2o import PoseGraph, read_g2o
from jaxdescent.io.images import read_image, write_image
from jaxdescent.io.overlay import draw_points
from jaxdescent.io.pts import write_points
from jaxdescent.io.video import read_video, write_video

__all__ = [
    "Annotations",
    "BundleAdjustment",
    "PoseGraph",
    "draw_points",
    "read_annotations",
    "read_bal",
    "read_g2o",
    "read_image",
    "read_points",
    "read_video",
    "write_annotations",
    "write_image",
    "write_points",
    "write_video",
]
