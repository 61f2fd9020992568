"""Dirichlet-process mixtures of normals, fitted to many small sets of values at once."""
