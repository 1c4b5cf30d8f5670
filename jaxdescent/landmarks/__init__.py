"""Landmarks on photos and video by supervised descent: train, predict, track and measure."""

from jaxdescent.landmarks.detector import detect_faces
from jaxdescent.landmarks.metrics import (
    area_under_curve,
    error,
    error_curve,
    error_histogram,
    failure_rate,
    histogram_score,
)
from jaxdescent.landmarks.model import Model, Prediction
from jaxdescent.landmarks.settings import PRESETS, Settings
from jaxdescent.landmarks.tracking import TrackedFrame, track
from jaxdescent.landmarks.training import StageReport, train

__all__ = [
    "PRESETS",
    "Model",
    "Prediction",
    "Settings",
    "StageReport",
    "TrackedFrame",
    "area_under_curve",
    "detect_faces",
    "error",
    "error_curve",
    "error_histogram",
    "failure_rate",
    "histogram_score",
    "track",
    "train",
]
