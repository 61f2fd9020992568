"""Splitting images into tiles, batches into groups, and volumes into slices."""
