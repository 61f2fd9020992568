"""Convolution in full float32, where cuDNN would by default keep only ten bits of each mantissa."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..backend.dispatch import can_use_operations, primitive
from .axes import per_axis
from .borders import crop_to


def convolve(
    x: Tensor,
    weights: Tensor,
    bias: Tensor | None = None,
    *,
    stride: int | Sequence[int] = 1,
    padding: int | Sequence[int] = 0,
    dilation: int | Sequence[int] = 1,
    groups: int = 1,
    transposed: bool = False,
) -> Tensor:
    """Apply `torch.convolution` over as many axes as `weights` has after its first two.

    The backward pass is PyTorch's own, and follows cuDNN's global TF32 setting.
    """
    dims = weights.ndim - 2
    steps = [list(per_axis(v, dims)) for v in (stride, padding, dilation)]
    geometry = steps[0], steps[1], steps[2], transposed, [0] * dims, groups
    if not torch.compiler.is_compiling() and not torch.jit.is_tracing():
        return _convolve_exactly(x, weights, bias, *geometry)
    if x.is_cuda and x.dtype == torch.float32 and can_use_operations():
        return _exact_convolution(x, weights, bias, *geometry)
    return torch.convolution(x, weights, bias, *geometry)


def _convolve_exactly(x: Tensor, weights: Tensor, bias: Tensor | None, *geometry: Any) -> Tensor:
    if not ((x.is_cuda or x.is_cpu) and hasattr(torch, "_convolution")):
        return torch.convolution(x, weights, bias, *geometry)
    # This function takes cuDNN's flags per call, so no other thread is affected.
    cudnn = torch.backends.cudnn
    deterministic = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
    options: list[Any] = [*geometry, cudnn.benchmark, deterministic, cudnn.enabled, False]
    return torch._convolution(x, weights, bias, *options)


_SCHEMA = (
    "(Tensor x, Tensor weights, Tensor? bias, SymInt[] stride, SymInt[] padding, "
    "SymInt[] dilation, bool transposed, SymInt[] output_padding, SymInt groups) -> Tensor"
)


@torch.library.custom_op("torchdenoise::convolution", mutates_args=(), schema=_SCHEMA)
def _exact_convolution(*arguments: Any) -> Tensor:
    """The compiler would drop the flag against TF32. It does not fuse convolutions anyway."""
    return _convolve_exactly(*arguments).contiguous()


@_exact_convolution.register_fake
def _convolution_shape(*arguments: Any) -> Tensor:
    return torch.convolution(*arguments).contiguous()


def _save(ctx: Any, inputs: Any, output: Tensor) -> None:
    x, weights, bias, *ctx.geometry = inputs
    ctx.bias_shape = None if bias is None else list(bias.shape)
    ctx.wanted = [value is not None and value.requires_grad for value in (x, weights, bias)]
    ctx.save_for_backward(x, weights)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    terms = *ctx.saved_tensors, ctx.bias_shape, *ctx.geometry, ctx.wanted
    return *torch.ops.aten.convolution_backward(grad, *terms), *[None] * len(ctx.geometry)


_exact_convolution.register_autograd(_differentiate, setup_context=_save)


@primitive(linear=True, backward=lambda x, dims, grad: [grad])
def without_offset(x: Tensor, dims: int = 2) -> Tensor:
    """Return `x` up to a constant per plane, as the input to filters with zero DC gain.

    The runtime of an exported graph may round to TF32 regardless of settings, which would lose
    detail on a large offset. The kernels do not round, so they subtract nothing.
    """
    return x - crop_to(x.detach(), (1,) * dims)
