"""Chooses between a primitive's PyTorch form and its kernel, and compiles and runs kernels."""
