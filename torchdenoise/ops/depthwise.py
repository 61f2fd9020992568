"""Each channel through a small filter of its own."""

from torch import Tensor

from ..backend.seam import primitive
from .convolution import convolve


@primitive(when=lambda x, *_: x.ndim == 5)  # Over two axes, PyTorch's own is as quick.
def filter_channels(x: Tensor, taps: Tensor, bias: Tensor, dilation: int) -> Tensor:
    """Each row of `taps` is a filter of three taps a side. Beyond the borders lie zeros."""
    taps, bias = taps.reshape(-1, 1, *[3] * (x.ndim - 2)), bias.contiguous()
    return convolve(x, taps, bias, padding=dilation, dilation=dilation, groups=len(taps))
