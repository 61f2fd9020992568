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
    """Apply `torch.convolution` over as many axes as `weights` has after its first two.

    The backward pass is PyTorch's own, and follows cuDNN's global TF32 setting.
    """
    dims = weights.ndim - 2
    steps = [[v] * dims if isinstance(v, int) else list(v) for v in (stride, padding, dilation)]
    geometry = steps[0], steps[1], steps[2], transposed, [0] * dims, groups
    is_supported = x.is_cuda or x.is_cpu
    if is_supported and not torch.compiler.is_compiling() and hasattr(torch, "_convolution"):
        # This function takes cuDNN's flags per call, so no other thread is affected.
        cudnn = torch.backends.cudnn
        deterministic = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
        flags = cudnn.benchmark, deterministic, cudnn.enabled
        return torch._convolution(x, weights, bias, *geometry, *flags, False)
    if not _may_use_tf32(x):
        return torch.convolution(x, weights, bias, *geometry)
    x_high, weights_high = _leading_bits(x), _leading_bits(weights)
    correction = torch.convolution(x - x_high, weights_high, None, *geometry)
    correction = correction + torch.convolution(x_high, weights - weights_high, None, *geometry)
    return torch.convolution(x_high, weights_high, bias, *geometry) + correction


def _may_use_tf32(x: Tensor) -> bool:
    return x.is_cuda and x.dtype == torch.float32


def _leading_bits(x: Tensor) -> Tensor:
    """Keep the leading eleven bits, which TF32 represents exactly. The gradient is the identity."""
    return x + ((x.detach().view(torch.int32) & -(2**13)).view(x.dtype) - x.detach())


@primitive(linear=True, backward=lambda x, dims, grad: [grad])
def without_offset(x: Tensor, dims: int = 2) -> Tensor:
    """Return `x` up to a constant per plane, as the input to filters with zero DC gain.

    The runtime of an exported graph may round to TF32 regardless of settings, which would lose
    detail on a large offset. The kernels do not round, so they subtract nothing.
    """
    return x - crop_to(x.detach(), (1,) * dims)
