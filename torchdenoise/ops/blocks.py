"""Block averaging and upsampling over two or three axes."""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.dispatch import on_cpu
from ..backend.memory import empty
from ..backend.tables import index_table


def _divides_planes(x: Tensor, block: Sequence[int], stride: int | None = None) -> bool:
    divides = len(block) == 2 and x.shape[-2] % block[0] == 0 and x.shape[-1] % block[1] == 0
    return divides and stride is None


def _block_mean_cpu(x: Tensor, block: Sequence[int], _: None = None) -> Tensor:
    """Compute block means by sums, as CPU pooling of a single plane is slow and single-threaded."""
    if tuple(block) == (2, 2):
        rows = x[..., ::2, :] + x[..., 1::2, :]
        return (rows[..., ::2] + rows[..., 1::2]).mul_(0.25)
    rows = x.unflatten(-2, (-1, block[0])).sum(-2)
    return rows.unflatten(-1, (-1, block[1])).sum(-1) / (block[0] * block[1])


@on_cpu(_block_mean_cpu, when=_divides_planes)
def block_mean(x: Tensor, block: Sequence[int], stride: int | None = None) -> Tensor:
    """Return the mean of each block of `(N, C, ...)` images. By default blocks do not overlap."""
    if len(block) == 2:
        means = F.avg_pool2d(x.flatten(1, -3), list(block), stride)
        return means.reshape(*x.shape[:-2], *means.shape[-2:])
    # The gradient of `avg_pool3d` is not available in CUDA's deterministic mode.
    pooled = F.avg_pool2d(x.flatten(-2), [block[0], 1], [stride or block[0], 1])
    x = pooled.unflatten(-1, x.shape[-2:])
    return x if max(block[1:]) == 1 else block_mean(x, block[1:], stride)


def _upsample_volume_cpu(x: Tensor, block: Sequence[int]) -> Tensor:
    return F.interpolate(x, scale_factor=[float(side) for side in block], mode="trilinear")


@on_cpu(_upsample_volume_cpu, when=lambda x, block: len(block) == 3)
def upsample_linear(x: Tensor, block: Sequence[int]) -> Tensor:
    """Upsample by linear interpolation, with one factor per axis in `block`."""
    if len(block) == 2:
        return F.interpolate(x, scale_factor=[float(side) for side in block], mode="bilinear")
    # The gradient of trilinear interpolation is not available in CUDA's deterministic mode.
    if max(block[1:]) > 1:
        x = upsample_linear(x.flatten(1, 2), block[1:]).unflatten(1, x.shape[1:3])
    return upsample_linear(x.flatten(3), (block[0], 1)).unflatten(3, x.shape[3:])


def _upsample_nearest_cpu(x: Tensor, dim: int, times: int, first: int, count: int) -> Tensor:
    """Along the last axis, a sample is repeated as a complex pair, as indexing it is slower."""
    if dim == -1:
        pairs = empty(x, (*x.shape, 2))
        torch.complex(x, x, out=torch.view_as_complex(pairs))
        return pairs.flatten(-2).narrow(dim, first, count)
    result = empty(x, (*x.shape[:dim], count, *x.shape[dim + 1 :]))
    for k in range(2):
        copies = result.movedim(dim, 0)[k::2]
        copies.copy_(x.movedim(dim, 0).narrow(0, (first + k) // 2, len(copies)))
    return result


@on_cpu(_upsample_nearest_cpu, when=lambda x, dim, times, *_: times == 2)
def upsample_nearest(x: Tensor, dim: int, times: int, first: int, count: int) -> Tensor:
    """Repeat each sample `times` times along an axis, and keep `count` samples from `first`."""
    if times == 1:
        return x.narrow(dim, first, count)
    return x.index_select(dim, index_table(x, operator.floordiv, first, count, times))
