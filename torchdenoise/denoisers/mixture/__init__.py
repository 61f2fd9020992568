"""Dirichlet-process mixtures of Gaussians, fitted to many small sets of values at once."""
