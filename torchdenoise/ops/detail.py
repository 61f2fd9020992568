"""The finest diagonal detail of an image, where white noise outweighs most signal."""

import math

from torch import Tensor

from .borders import extend
from .dispatch import needs_grad, use_kernels

# The db2 high-pass filter is a second difference followed by these two taps.
_TAPS = (1 - math.sqrt(3)) / math.sqrt(32), -(1 + math.sqrt(3)) / math.sqrt(32)


def diagonal_magnitude(x: Tensor) -> Tensor:
    """|HH| of one db2 level with symmetric borders; exactly 0, not nearly, where `x` is constant.

    An axis of one pixel is left unfiltered.
    """
    if use_kernels(x) and not needs_grad(x) and min(x.shape[-2:]) > 1:
        from .kernels import detail

        return detail.diagonal_magnitude(x, _TAPS)
    if x.shape[-2] > 1:
        x = _high_pass(x.mT).mT
    return _high_pass(x).abs() if x.shape[-1] > 1 or x.shape[-2] == 1 else x.abs()


def _high_pass(x: Tensor) -> Tensor:
    second = extend(x, -1, 2, 2 + x.shape[-1] % 2).diff().diff()
    return second[..., ::2] * _TAPS[0] + second[..., 1::2] * _TAPS[1]
