"""Sums and moments over a sliding window, with the image mirrored at its borders."""

import torch
from torch import Tensor

from ..backend.seam import Gradients, on_cpu, primitive
from . import slices
from .borders import surround
from .convolution import levelled
from .filterbank import analyse, synthesise
from .geometry import FilterBank
from .statistics import plane_mean

_WIDEST_DIRECT = 7  # A wider window's moments are gathered an axis at a time.


def centred_bank(x: Tensor, taps: tuple[float, ...], spacing: int = 1, dims: int = 2) -> FilterBank:
    """One odd filter, applied along each axis around each sample of `x`."""
    size = tuple(x.shape[-dims:])
    return FilterBank((taps,), size, size, len(taps) // 2 * spacing, "symmetric", 1, spacing)


def window_sum(x: Tensor, window: int, spacing: int = 1, dims: int = 2) -> Tensor:
    """The sum of `window` samples a side, `spacing` apart, around each. Counts come out exact."""
    return analyse(x, centred_bank(x, (1.0,) * window, spacing, dims))[0]


def window_mean(x: Tensor, window: int, spacing: int = 1, dims: int = 2) -> Tensor:
    """The mean of `window` samples a side, `spacing` apart, around each."""
    return analyse(x, centred_bank(x, (1 / window,) * window, spacing, dims))[0]


def _spread_moments(
    x: Tensor, window: int, dims: int, to_deviation: Tensor, to_variance: Tensor
) -> Gradients:
    x = x - plane_mean(x.detach(), dims)  # Any offset cancels below, but for rounding.
    bank = centred_bank(x, (1 / window,) * window, 1, dims)
    to_mean = to_deviation.addcmul(to_variance, analyse(x, bank)[0], value=2)
    direct = to_deviation - synthesise(to_mean, None, bank)
    return [direct.addcmul(x, synthesise(to_variance, None, bank), value=2)]


@primitive(when=lambda x, window, dims: dims == 2, backward=_spread_moments)
def window_moments(x: Tensor, window: int, dims: int = 2) -> tuple[Tensor, Tensor]:
    """Each pixel less the mean of its window, and the window's (biased) variance.

    Both are built from differences. E[x²] − E[x]² would lose every digit of a small variance on a
    large offset.
    """
    x = levelled(x, dims)
    variance, mean = _moments(surround(x, window // 2, dims), window, dims)
    return x - mean, variance


@on_cpu(slices.moments)
def _moments(padded: Tensor, window: int, dims: int) -> tuple[Tensor, Tensor]:
    if window <= _WIDEST_DIRECT:
        for _ in range(dims):
            padded = padded.unfold(-dims, window, 1)
        return torch.var_mean(padded, list(range(-dims, 0)), correction=0)
    variance, mean = torch.var_mean(padded.unfold(-dims, window, 1), -1, correction=0)
    for dim in range(1 - dims, 0):
        between, mean = torch.var_mean(mean.unfold(dim, window, 1), -1, correction=0)
        variance = between + variance.unfold(dim, window, 1).mean(-1)
    return variance, mean
