"""Plots for landmark studies. They need the extra `jaxdescent[plot]`."""

from jaxdescent.plots.landmarks import plot_error_curve, plot_error_histogram, plot_landmarks

__all__ = ["plot_error_curve", "plot_error_histogram", "plot_landmarks"]
