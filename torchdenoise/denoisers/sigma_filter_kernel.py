"""CPU kernels for the sigma filter and its gradient, which keep a window's values in registers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..backend.dispatch import Gradients
from ..backend.fusing import evaluate, gradients
from ..ops.axes import Sides
from ..ops.neighbours import neighbours
from .sigma_filter import sums_within_limit

_GROUP_SIZE = 24  # Neighbours per kernel call. More would take long to compile.


def sigma_filter_residual(x: Tensor, limit: Tensor, window: Sides) -> Tensor:
    total, count = _sums(x, limit, _group_neighbours(x, window))
    return total.div_(count)


def sigma_filter_residual_gradients(
    x: Tensor, limit: Tensor, window: Sides, grad: Tensor
) -> Gradients:
    """Windows are symmetric, so each pixel can gather its gradient from its own window."""
    x, groups = x.detach(), _group_neighbours(x.detach(), window)
    total, count = _sums(x, limit, groups)
    weight = grad / count
    uniform = max(limit.shape[2:]) == 1
    if uniform:
        limits = [[limit] * len(group) for group in groups]
    else:
        limits = _group_neighbours(limit.expand_as(x), window)
    grad_x, grad_limit = torch.zeros_like(x), torch.zeros_like(limit)
    for pixels, weights, bounds in zip(
        groups, _group_neighbours(weight, window), limits, strict=True
    ):
        grad_x = evaluate(_gather, grad_x, x, weight, limit, *pixels, *weights, *bounds)
    grad_sums = (weight, -weight * total / count) if limit.requires_grad else ()
    for pixels in groups if limit.requires_grad else []:
        grads: Any = gradients(sums_within_limit, (x, limit, total, count, *pixels), grad_sums)
        grad_limit += grads[1]
    return grad_x, grad_limit


def _group_neighbours(x: Tensor, window: Sides) -> list[list[Tensor]]:
    shifted = neighbours(x, window, 1, x.ndim - 2)
    return [shifted[first : first + _GROUP_SIZE] for first in range(0, len(shifted), _GROUP_SIZE)]


def _sums(x: Tensor, limit: Tensor, groups: Sequence[Sequence[Tensor]]) -> tuple[Tensor, Tensor]:
    sums = (
        (x.new_zeros(()), x.new_ones(())) if groups else (torch.zeros_like(x), torch.ones_like(x))
    )
    for pixels in groups:
        sums = evaluate(sums_within_limit, x, limit, *sums, *pixels)
    return sums


def _gather(total: Tensor, x: Tensor, weight: Tensor, limit: Tensor, *others: Tensor) -> Tensor:
    """Accumulate the gradient of `x`. `others` are the neighbours' values, weights and limits."""
    count = len(others) // 3
    for pixel, other_weight, other_limit in [others[k::count] for k in range(count)]:
        distance = (x - pixel).abs()
        total = total + torch.where(distance >= limit, 0.0, weight)
        total = total - torch.where(distance >= other_limit, 0.0, other_weight)
    return total
