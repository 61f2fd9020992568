"""Between samples and blocks of them, over two or three axes."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional as F


def block_mean(x: Tensor, block: Sequence[int], stride: int | None = None) -> Tensor:
    """The mean over each block of `(N, C, ...)` images. By default the blocks do not overlap."""
    if len(block) == 2:
        return F.avg_pool2d(x, list(block), stride)
    # Not `avg_pool3d`, whose gradient CUDA's deterministic mode refuses.
    x = F.avg_pool2d(x.flatten(-2), [block[0], 1], [stride or block[0], 1]).unflatten(
        -1, x.shape[-2:]
    )
    if max(block[1:]) == 1:
        return x
    return F.avg_pool2d(x.flatten(1, 2), list(block[1:]), stride).unflatten(1, x.shape[1:3])


def enlarged(x: Tensor, block: Sequence[int], smooth: bool = False) -> Tensor:
    """Each sample spread over a block: repeated, or if `smooth` interpolated."""
    linear = "bilinear" if len(block) == 2 else "trilinear"
    factors = [float(side) for side in block]
    return F.interpolate(x, scale_factor=factors, mode=linear if smooth else "nearest")
