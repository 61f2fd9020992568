"""Tensor primitives. Each has a plain PyTorch form, which defines it, and a compiled CPU form."""
