"""The kernels sum in full precision, so they take an image as it is."""

from torch import Tensor


def levelled(x: Tensor, dims: int) -> Tensor:
    return x
