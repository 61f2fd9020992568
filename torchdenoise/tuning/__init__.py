"""Fitting settings by gradient, and saving the result."""
