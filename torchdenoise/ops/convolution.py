"""Convolution in full float32, where cuDNN would by default keep only ten bits of each mantissa."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backend.dispatch import primitive
from .borders import crop_to


def convolve(
    x: Tensor,
    weights: Tensor,
    bias: Tensor | None = None,
    *,
    stride: int | Sequence[int] = 1,
    padding: int = 0,
    dilation: int | Sequence[int] = 1,
    groups: int = 1,
    transposed: bool = False,
) -> Tensor:
    """`torch.convolution`, over as many axes as `weights` has after its first two.

    The backward pass is PyTorch's own, and follows cuDNN's global TF32 setting.
    """
    dims = weights.ndim - 2
    steps = [[v] * dims if isinstance(v, int) else list(v) for v in (stride, padding, dilation)]
    geometry = steps[0], steps[1], steps[2], transposed, [0] * dims, groups
    if (
        (x.is_cuda or x.is_cpu)
        and not torch.compiler.is_compiling()
        and hasattr(torch, "_convolution")
    ):
        # This form takes cuDNN's flags for the one call, so no other thread is affected.
        cudnn = torch.backends.cudnn
        repeatable = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
        flags = cudnn.benchmark, repeatable, cudnn.enabled
        return torch._convolution(x, weights, bias, *geometry, *flags, False)
    if not _may_round(x):
        return torch.convolution(x, weights, bias, *geometry)
    x_head, weights_head = _head(x), _head(weights)
    tails = torch.convolution(x - x_head, weights_head, None, *geometry)
    tails = tails + torch.convolution(x_head, weights - weights_head, None, *geometry)
    return torch.convolution(x_head, weights_head, bias, *geometry) + tails


def _may_round(x: Tensor) -> bool:
    return x.is_cuda and x.dtype == torch.float32


def _head(x: Tensor) -> Tensor:
    """The leading eleven bits, which TF32 holds exactly, with the whole gradient."""
    return x + ((x.detach().view(torch.int32) & -(2**13)).view(x.dtype) - x.detach())


@primitive(linear=True, backward=lambda x, dims, grad: [grad])
def without_offset(x: Tensor, dims: int = 2) -> Tensor:
    """`x`, give or take a constant in each plane, for filters that pass no constant.

    A runtime that is given an exported graph may round to TF32 whatever is asked, and would lose
    the detail on a large offset. The kernels have no such need.
    """
    return x - crop_to(x.detach(), (1,) * dims)
