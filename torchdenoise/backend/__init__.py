"""Dispatch between reference implementations and CPU kernels; kernel compilation and launch."""
