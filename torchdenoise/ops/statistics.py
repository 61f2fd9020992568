"""Means, medians and running sums."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.dispatch import Gradients, on_export, primitive
from ..backend.sizes import is_certain
from .axes import add_spatial_axes


def plane_mean(x: Tensor, dims: int = 2) -> Tensor:
    return x.mean(list(range(-dims, 0)), keepdim=True)


def plane_power(x: Tensor, dims: int = 2) -> Tensor:
    return add_spatial_axes(mean_square(x.flatten(-dims)), dims)


def channel_mean(x: Tensor) -> Tensor:
    """Return the mean of each channel of `(N, C, ...)` images or volumes."""
    return plane_mean(x, x.ndim - 2)


def channel_power(x: Tensor) -> Tensor:
    return plane_power(x, x.ndim - 2)


@primitive(backward=lambda values, grad: [values * (grad[..., None] * (2 / values.shape[-1]))])
def mean_square(values: Tensor) -> Tensor:
    return values.square().mean(-1)


def _median_backward(values: Tensor, skip_zeros: bool, grad: Tensor) -> Gradients:
    halves = (grad / 2)[..., None].expand(*grad.shape, 2)
    indices = middle_indices(values.detach(), skip_zeros)
    return [torch.zeros_like(values).scatter_add(-1, indices, halves)]


def _median_by_selection(values: Tensor, skip_zeros: bool = False) -> Tensor:
    """onnxruntime selects five times as fast as it sorts, but only the same rank in each row."""
    count, zeros = values.shape[-1], torch.zeros((), dtype=torch.int64, device=values.device)
    if skip_zeros:  # Half of the zeros move to the top, which puts the median in the middle.
        seen = (is_zero := values == 0).cumsum(-1)
        is_moved, zeros = is_zero & (2 * seen <= seen[..., -1:]), seen[..., -1]
        values = torch.where(is_moved, values.amax(-1, keepdim=True), values)
    upper_half = values.topk(count // 2 + 1, sorted=False).values
    middle = upper_half.topk(2, largest=False).values  # From the rank (count − 1) // 2 upwards.
    share = (zeros % 2 + (count + 1) % 2).to(values.dtype) / 2
    return middle[..., 0] + share * (middle[..., 1] - middle[..., 0])


@primitive(backward=_median_backward)
@on_export(_median_by_selection, when=lambda values, *_: not is_certain(values.shape[-1] == 1))
def median(values: Tensor, skip_zeros: bool = False) -> Tensor:
    """Return the median along the last axis; for an even count, the mean of the middle two.

    `skip_zeros` ignores zeros and requires non-negative values. If all are zero, the result is 0.
    """
    return values.gather(-1, middle_indices(values.detach(), skip_zeros)).mean(-1)


@primitive()
def middle_indices(values: Tensor, skip_zeros: bool) -> Tensor:
    """Return the indices of the two middle values along the last axis."""
    count = values.shape[-1]
    skipped = (values == 0).sum(-1, keepdim=True) * int(skip_zeros)
    ranks = torch.cat([skipped + count - 1, skipped + count], -1) // 2
    return values.sort(-1).indices.gather(-1, ranks.clamp(max=count - 1))


def running_sum(x: Tensor, dim: int = -1) -> Tensor:
    """Compute `x.cumsum(dim)`, also in CUDA's deterministic mode, where older PyTorch cannot."""
    if x.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return x.cumsum(dim)
    x = x.movedim(dim, -1)
    for power in range(int(x.shape[-1] - 1).bit_length()):
        x = x + F.pad(x, (2**power, 0))[..., : x.shape[-1]]
    return x.movedim(-1, dim)
