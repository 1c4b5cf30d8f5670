"""Camera pose from matches between 3-D points and their pixels, with no starting guess."""

from jaxdescent.pose.estimator import Estimator
from jaxdescent.pose.projection import project
from jaxdescent.pose.result import Pose
from jaxdescent.pose.rotations import rotation_matrix, rotation_vector
from jaxdescent.pose.solver import solve
from jaxdescent.pose.training import learn

__all__ = ["Estimator", "Pose", "learn", "project", "rotation_matrix", "rotation_vector", "solve"]
