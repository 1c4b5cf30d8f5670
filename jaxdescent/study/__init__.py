"""Comparisons, ready problems and plots."""
