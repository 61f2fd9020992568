"""The finest diagonal detail of an image, where white noise outweighs most signal."""

import math

from torch import Tensor

from ..backend.dispatch import on_export, primitive
from ..backend.tables import constant, table
from .borders import extend
from .convolution import convolve, without_offset
from .exported import as_planes, from_planes, outer_product

# The db2 high-pass filter is a second difference followed by these two taps.
TAPS = (1 - math.sqrt(3)) / math.sqrt(32), -(1 + math.sqrt(3)) / math.sqrt(32)


def _detail_by_convolution(x: Tensor, dims: int = 2) -> Tensor:
    """With equal margins for odd and even sizes. Each second difference is still exact."""
    planes = as_planes(extend(without_offset(x, dims), ((2, 3),) * dims), dims)
    for dim in range(-dims, 0):
        shape = [3 if axis == dim else 1 for axis in range(-5, 0)]
        planes = convolve(planes, constant((1.0, -2.0, 1.0), x).reshape(shape))
    weights = table(x, outer_product, ((1.0,),) * (3 - dims) + (TAPS,) * dims)
    planes = convolve(planes, weights, stride=[1] * (3 - dims) + [2] * dims)
    return from_planes(planes, x.shape[:-dims], dims)


@primitive(when=lambda x, dims: min(x.shape[-dims:]) > 1)
@on_export(_detail_by_convolution, when=lambda x, dims=2: all([n > 1 for n in x.shape[-dims:]]))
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
