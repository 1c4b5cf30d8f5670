"""Sampling, pyramids and descriptors. Private."""
