"""Sums and moments over a sliding window, with the image mirrored at its borders."""

import torch
from torch import Tensor

from ..backend.dispatch import Gradients, on_cpu, on_export, primitive
from . import exported, shifted_sums
from .axes import Sides, per_axis
from .borders import pad_around
from .convolution import without_offset
from .filterbank import analyse, stacked_analysis
from .geometry import FilterBank, Size
from .statistics import plane_mean

_MAX_JOINT_SPAN = 128
_MAX_DIRECT_WINDOW = 7  # The moments of a wider window are computed one axis at a time.


def centred_bank(size: Size, taps: tuple[float, ...], spacing: int = 1) -> FilterBank:
    """Return a bank that applies one centred filter of odd length along each axis."""
    return FilterBank((taps,), size, size, len(taps) // 2 * spacing, "symmetric", 1, spacing)


def window_sum(x: Tensor, window: Sides, spacing: int = 1, dims: int = 2) -> Tensor:
    """Sum `window` samples per axis, `spacing` apart, around each sample. Counts are exact."""
    return separable_filter(x, [(1.0,) * side for side in per_axis(window, dims)], spacing)


def window_mean(x: Tensor, window: Sides, spacing: int = 1, dims: int = 2) -> Tensor:
    """Average `window` samples per axis, `spacing` apart, around each. This is self-adjoint."""
    return separable_filter(x, [(1 / side,) * side for side in per_axis(window, dims)], spacing)


@on_export(exported.separable_filter)
def separable_filter(x: Tensor, taps: list[tuple[float, ...]], spacing: int) -> Tensor:
    """Apply one filter along each of the last axes."""
    # Padding all axes of a volume at once for a very wide window would take too much memory.
    is_wide = len(taps) == 3 and len(taps[0]) * spacing > _MAX_JOINT_SPAN
    while any([axis_taps != taps[0] for axis_taps in taps]) or (is_wide and len(taps) > 1):
        x = filter_axis(x, -len(taps), centred_bank((x.shape[-len(taps)],), taps[0], spacing))
        taps = taps[1:]
    return analyse(x, centred_bank(tuple(x.shape[-len(taps) :]), taps[0], spacing))[0]


def _filter_axis_backward(x: None, dim: int, bank: FilterBank, grad: Tensor) -> Gradients:
    return [filter_axis(grad, dim, bank)]


@primitive(backward=_filter_axis_backward, linear=True)
def filter_axis(x: Tensor, dim: int, bank: FilterBank) -> Tensor:
    """Filter along the axis `dim` with a one-axis `centred_bank` whose filter is symmetric."""
    return stacked_analysis(x.movedim(dim, -1), bank).squeeze(-2).movedim(-1, dim)


def _window_moments_backward(
    x: Tensor, window: Sides, dims: int, grad_deviation: Tensor, grad_variance: Tensor
) -> Gradients:
    x = x - plane_mean(x.detach(), dims)  # The offset cancels, but would add rounding error.
    grad_mean = grad_deviation.addcmul(grad_variance, window_mean(x, window, 1, dims), value=2)
    direct = grad_deviation - window_mean(grad_mean, window, 1, dims)
    return [direct.addcmul(x, window_mean(grad_variance, window, 1, dims), value=2)]


@primitive(backward=_window_moments_backward)
def window_moments(x: Tensor, window: Sides, dims: int = 2) -> tuple[Tensor, Tensor]:
    """Return each pixel minus the mean of its window, and the window's (biased) variance.

    Both are computed from differences. E[x²] − E[x]² would lose every digit of a small variance on
    a large offset.
    """
    x, sides = without_offset(x, dims), per_axis(window, dims)
    variance, mean = _moments(pad_around(x, [side // 2 for side in sides], dims), sides)
    return x - mean, variance


@on_cpu(shifted_sums.moments)
@on_export(exported.moments)
def _moments(padded: Tensor, sides: Size) -> tuple[Tensor, Tensor]:
    dims = len(sides)
    if dims == 2 and max(sides) <= _MAX_DIRECT_WINDOW:
        for side in sides:
            padded = padded.unfold(-dims, side, 1)
        return torch.var_mean(padded, list(range(-dims, 0)), correction=0)
    variance, mean = torch.var_mean(padded.unfold(-dims, sides[0], 1), -1, correction=0)
    for dim in range(1 - dims, 0):
        between, mean = torch.var_mean(mean.unfold(dim, sides[dim], 1), -1, correction=0)
        variance = between + variance.unfold(dim, sides[dim], 1).mean(-1)
    return variance, mean


def dilate(mask: Tensor, window: int, like: Tensor) -> Tensor:
    """Return the binary dilation of `(N, C, ...)` masks, computed in the dtype of `like`."""
    return window_sum(mask.to(like.dtype), window, 1, like.ndim - 2) > 0.5
