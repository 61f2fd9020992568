"""Between samples and blocks of them, over two or three axes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.dispatch import on_cpu
from ..backend.tables import table


def _tiles_planes(x: Tensor, block: Sequence[int], stride: int | None = None) -> bool:
    is_even = len(block) == 2 and x.shape[-2] % block[0] == 0 and x.shape[-1] % block[1] == 0
    return is_even and stride is None


def _summed_blocks(x: Tensor, block: Sequence[int], _: None = None) -> Tensor:
    """A CPU pools a single plane slowly, and on one thread."""
    if tuple(block) == (2, 2):
        rows = x[..., ::2, :] + x[..., 1::2, :]
        return (rows[..., ::2] + rows[..., 1::2]).mul_(0.25)
    rows = x.unflatten(-2, (-1, block[0])).sum(-2)
    return rows.unflatten(-1, (-1, block[1])).sum(-1) / (block[0] * block[1])


@on_cpu(_summed_blocks, when=_tiles_planes)
def block_mean(x: Tensor, block: Sequence[int], stride: int | None = None) -> Tensor:
    """The mean over each block of `(N, C, ...)` images. By default the blocks do not overlap."""
    if len(block) == 2:
        means = F.avg_pool2d(x.flatten(1, -3), list(block), stride)
        return means.reshape(*x.shape[:-2], *means.shape[-2:])
    # Not `avg_pool3d`, whose gradient CUDA's deterministic mode refuses.
    x = F.avg_pool2d(x.flatten(-2), [block[0], 1], [stride or block[0], 1]).unflatten(
        -1, x.shape[-2:]
    )
    return x if max(block[1:]) == 1 else block_mean(x, block[1:], stride)


def upsample_linear(x: Tensor, block: Sequence[int]) -> Tensor:
    """Interpolated to a block of samples for each."""
    linear = "bilinear" if len(block) == 2 else "trilinear"
    return F.interpolate(x, scale_factor=[float(side) for side in block], mode=linear)


def _doubled(x: Tensor, dim: int, times: int, first: int, count: int) -> Tensor:
    """A CPU is slow to index the last axis, but quick to interleave a complex number's parts."""
    return torch.view_as_real(torch.complex(x, x)).flatten(-2).narrow(dim, first, count)


@on_cpu(_doubled, when=lambda x, dim, times, *_: dim == -1 and times == 2)
def upsample_nearest(x: Tensor, dim: int, times: int, first: int, count: int) -> Tensor:
    """Each sample so many times along an axis; of those, `count` from the `first` on."""
    if times == 1:
        return x.narrow(dim, first, count)
    return x.index_select(dim, table(x, _repeats, times, first, count))


def _repeats(times: int, first: int, count: int) -> np.ndarray:
    return np.arange(first, first + count) // times
