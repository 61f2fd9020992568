"""Sums and moments over a sliding window, with the image mirrored at its borders."""

import torch
from torch import Tensor

from ..backend.dispatch import Gradients, on_cpu, primitive
from . import shifted_sums
from .axes import Sides, per_axis
from .borders import pad_around
from .convolution import without_offset
from .filterbank import analyse, stacked_analysis
from .geometry import FilterBank, Size
from .statistics import plane_mean

_WIDEST_DIRECT = 7  # A wider window's moments are gathered an axis at a time.


def centred_bank(size: Size, taps: tuple[float, ...], spacing: int = 1) -> FilterBank:
    """One odd filter, applied along each axis around each sample."""
    return FilterBank((taps,), size, size, len(taps) // 2 * spacing, "symmetric", 1, spacing)


def window_sum(x: Tensor, window: Sides, spacing: int = 1, dims: int = 2) -> Tensor:
    """The sum of `window` samples a side, `spacing` apart, around each. Counts come out exact."""
    return _boxed(x, [(1.0,) * side for side in per_axis(window, dims)], spacing)


def window_mean(x: Tensor, window: Sides, spacing: int = 1, dims: int = 2) -> Tensor:
    """The mean of `window` samples a side, `spacing` apart, around each. It is its own adjoint."""
    return _boxed(x, [(1 / side,) * side for side in per_axis(window, dims)], spacing)


def _boxed(x: Tensor, taps: list[tuple[float, ...]], spacing: int) -> Tensor:
    """Through a filter for each of the last axes."""
    while any([own != taps[0] for own in taps]):
        x = filter_axis(x, -len(taps), centred_bank((x.shape[-len(taps)],), taps[0], spacing))
        taps = taps[1:]
    return analyse(x, centred_bank(tuple(x.shape[-len(taps) :]), taps[0], spacing))[0]


def _filtered_back(x: None, dim: int, bank: FilterBank, grad: Tensor) -> Gradients:
    return [filter_axis(grad, dim, bank)]


@primitive(backward=_filtered_back, linear=True)
def filter_axis(x: Tensor, dim: int, bank: FilterBank) -> Tensor:
    """Through a `centred_bank` of one axis, whose filter is symmetric."""
    return stacked_analysis(x.movedim(dim, -1), bank).squeeze(-2).movedim(-1, dim)


def _spread_moments(
    x: Tensor, window: Sides, dims: int, to_deviation: Tensor, to_variance: Tensor
) -> Gradients:
    x = x - plane_mean(x.detach(), dims)  # Any offset cancels below, but for rounding.
    to_mean = to_deviation.addcmul(to_variance, window_mean(x, window, 1, dims), value=2)
    direct = to_deviation - window_mean(to_mean, window, 1, dims)
    return [direct.addcmul(x, window_mean(to_variance, window, 1, dims), value=2)]


@primitive(backward=_spread_moments)
def window_moments(x: Tensor, window: Sides, dims: int = 2) -> tuple[Tensor, Tensor]:
    """Each pixel less the mean of its window, and the window's (biased) variance.

    Both are built from differences. E[x²] − E[x]² would lose every digit of a small variance on a
    large offset.
    """
    x, sides = without_offset(x, dims), per_axis(window, dims)
    variance, mean = _moments(pad_around(x, [side // 2 for side in sides], dims), sides)
    return x - mean, variance


@on_cpu(shifted_sums.moments)
def _moments(padded: Tensor, sides: Size) -> tuple[Tensor, Tensor]:
    dims = len(sides)
    if dims == 2 and max(sides) <= _WIDEST_DIRECT:
        for side in sides:
            padded = padded.unfold(-dims, side, 1)
        return torch.var_mean(padded, list(range(-dims, 0)), correction=0)
    variance, mean = torch.var_mean(padded.unfold(-dims, sides[0], 1), -1, correction=0)
    for dim in range(1 - dims, 0):
        between, mean = torch.var_mean(mean.unfold(dim, sides[dim], 1), -1, correction=0)
        variance = between + variance.unfold(dim, sides[dim], 1).mean(-1)
    return variance, mean


def dilate(mask: Tensor, window: int, like: Tensor) -> Tensor:
    """The binary dilation of `(N, C, ...)` masks, computed in the dtype of `like`."""
    return window_sum(mask.to(like.dtype), window, 1, like.ndim - 2) > 0.5
