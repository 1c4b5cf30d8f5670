"""Fitting a model to one curve or to a whole scan. Its public names are at the top level."""
