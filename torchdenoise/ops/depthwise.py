"""Filtering each channel with its own small filter."""

from torch import Tensor

from ..backend.dispatch import primitive
from .convolution import convolve


@primitive(backward="kernel")
def filter_channels(x: Tensor, affine: Tensor, dilation: int) -> Tensor:
    """Apply a depthwise convolution with three taps per axis and zero padding.

    Each row of `affine` holds one channel's taps, and then its bias.
    """
    taps, bias = affine[:, :-1].reshape(-1, 1, *[3] * (x.ndim - 2)), affine[:, -1].contiguous()
    return convolve(x, taps, bias, padding=dilation, dilation=dilation, groups=len(taps))
