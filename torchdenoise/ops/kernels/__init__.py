"""Numba versions of the primitives, imported on first use and only from within `ops`."""
