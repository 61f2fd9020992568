"""The sigma filter and its gradient, with a window's values in registers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..backend.dispatch import Gradients
from ..backend.fusing import evaluate, gradients
from ..ops.axes import Sides
from ..ops.neighbours import neighbours
from .sigma_filter import sums_within_limit

_AT_A_TIME = 24  # Neighbours. More would take long to compile.


def sigma_filter_residual(x: Tensor, limit: Tensor, window: Sides) -> Tensor:
    total, count = _sums(x, limit, _around(x, window))
    return total.div_(count)


def sigma_filter_residual_gradients(
    x: Tensor, limit: Tensor, window: Sides, grad: Tensor
) -> Gradients:
    """A pixel lies in the windows of just those in its own, so it can gather what they send."""
    x, around = x.detach(), _around(x.detach(), window)
    total, count = _sums(x, limit, around)
    share = grad / count
    uniform = max(limit.shape[2:]) == 1
    limits = [[limit] * len(p) for p in around] if uniform else _around(limit.expand_as(x), window)
    to_x, to_limit = torch.zeros_like(x), torch.zeros_like(limit)
    for pixels, shares, theirs in zip(around, _around(share, window), limits, strict=True):
        to_x = evaluate(_exchanged, to_x, x, share, limit, *pixels, *shares, *theirs)
    to_sums = (share, -share * total / count) if limit.requires_grad else ()
    for pixels in around if limit.requires_grad else []:
        found: Any = gradients(sums_within_limit, (x, limit, total, count, *pixels), to_sums)
        to_limit += found[1]
    return to_x, to_limit


def _around(x: Tensor, window: Sides) -> list[list[Tensor]]:
    shifted = neighbours(x, window, 1, x.ndim - 2)
    return [shifted[first : first + _AT_A_TIME] for first in range(0, len(shifted), _AT_A_TIME)]


def _sums(x: Tensor, limit: Tensor, around: Sequence[Sequence[Tensor]]) -> tuple[Tensor, Tensor]:
    sums = (
        (x.new_zeros(()), x.new_ones(())) if around else (torch.zeros_like(x), torch.ones_like(x))
    )
    for pixels in around:
        sums = evaluate(sums_within_limit, x, limit, *sums, *pixels)
    return sums


def _exchanged(total: Tensor, x: Tensor, share: Tensor, limit: Tensor, *others: Tensor) -> Tensor:
    """`others` are the neighbours' pixels, then their shares, then their limits."""
    count = len(others) // 3
    for pixel, its_share, its_limit in [others[k::count] for k in range(count)]:
        distance = (x - pixel).abs()
        total = total + torch.where(distance >= limit, 0.0, share)
        total = total - torch.where(distance >= its_limit, 0.0, its_share)
    return total
