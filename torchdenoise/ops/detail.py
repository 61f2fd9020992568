"""The finest diagonal detail of an image, where white noise outweighs most signal."""

import math

from torch import Tensor

from ..backend.dispatch import primitive
from .borders import extend

# The db2 high-pass filter is a second difference followed by these two taps.
TAPS = (1 - math.sqrt(3)) / math.sqrt(32), -(1 + math.sqrt(3)) / math.sqrt(32)


@primitive(when=lambda x, dims: min(x.shape[-dims:]) > 1)
def diagonal_detail(x: Tensor, dims: int = 2) -> Tensor:
    """Return the HH band of one db2 level with symmetric borders.

    It is exactly 0 where `x` is constant. An axis of one pixel is left unfiltered.
    """
    return high_pass_axes(x, [dim for dim in range(-dims, 0) if x.shape[dim] > 1] or [-1])


def high_pass_axes(x: Tensor, axes: list[int]) -> Tensor:
    margins = [(2, 2 + x.shape[dim] % 2) if dim in axes else (0, 0) for dim in range(axes[0], 0)]
    x = extend(x, tuple(margins))
    for dim in axes:
        even, odd = x.diff(dim=dim).diff(dim=dim).unflatten(dim, (-1, 2)).unbind(dim)
        x = (even * TAPS[0]).add(odd, alpha=TAPS[1])
    return x
