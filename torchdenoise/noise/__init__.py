"""Estimating, synthesising and measuring noise."""
