"""The kernels sum in full precision, so they need no offset removal."""

from torch import Tensor


def without_offset(x: Tensor, dims: int) -> Tensor:
    return x
