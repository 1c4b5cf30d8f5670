"""Landmarks on photos and video by supervised descent: train, predict, track and measure."""

from jaxdescent.landmarks.detector import detect_faces, whole_photo
from jaxdescent.landmarks.metrics import (
    area_under_curve,
    error,
    error_curve,
    error_histogram,
    failure_rate,
    histogram_score,
)
from jaxdescent.landmarks.model import Model, Prediction
from jaxdescent.landmarks.regions import StageReport
from jaxdescent.landmarks.settings import PRESETS, Settings
from jaxdescent.landmarks.tracking import TrackedFrame, track
from jaxdescent.landmarks.training import train
from jaxdescent.landmarks.turning import turn_face, with_turned_faces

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
    "turn_face",
    "whole_photo",
    "with_turned_faces",
]
