"""The kernels sum in full precision, so they take an image as it is."""

from torch import Tensor


def without_offset(x: Tensor, dims: int) -> Tensor:
    return x
