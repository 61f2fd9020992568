"""Estimating the PSF of camera shake or defocus from the blurred image alone."""
