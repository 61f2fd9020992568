"""Statistics of whole planes: each maps `(..., H, W)` to `(..., 1, 1)`."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .dispatch import needs_grad, use_kernels


def plane_mean(x: Tensor) -> Tensor:
    return x.mean((-2, -1), keepdim=True)


def mean_square(x: Tensor) -> Tensor:
    if not use_kernels(x):
        return (x * x).mean((-2, -1), keepdim=True)
    if needs_grad(x):
        return _MeanSquare.apply(x)
    from .kernels import statistics

    return statistics.mean_square(x)


def median(x: Tensor, skip_zeros: bool = False) -> Tensor:
    """The median as NumPy defines it: halfway between the middle two of an even count.

    `skip_zeros` is for values that are not negative; a plane of only zeros gives zero.
    """
    values = x.flatten(-2)
    if use_kernels(x):
        from .kernels import statistics

        if not needs_grad(x):
            return statistics.median(values, skip_zeros)[..., None]
        middle = values.gather(-1, statistics.middle_positions(values, skip_zeros))
    else:
        count = values.shape[-1]
        skipped = (values == 0).sum(-1, keepdim=True) * int(skip_zeros)
        ranks = torch.cat([skipped + count - 1, skipped + count], -1) // 2
        middle = values.sort(-1).values.gather(-1, ranks.clamp(max=count - 1))
    return middle.mean(-1, keepdim=True)[..., None]


class _MeanSquare(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return mean_square(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        return x * (grad * (2 / (x.shape[-2] * x.shape[-1])))


def running_sum(x: Tensor) -> Tensor:
    """`x.cumsum(-1)`, which CUDA's deterministic mode refuses in older releases of PyTorch."""
    if x.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return x.cumsum(-1)
    for power in range((x.shape[-1] - 1).bit_length()):
        x = x + F.pad(x, (2**power, 0))[..., : x.shape[-1]]
    return x
