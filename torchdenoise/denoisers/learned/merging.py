"""Averaging each slice with its neighbours, along their motion and only where they agree."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...backend.dispatch import pointwise
from ...ops.borders import crop_to, pad_to_multiple
from ...ops.guarded import safe_divisor
from ...ops.warping import warp
from ...ops.windows import window_mean
from .motion import GRID, flows_between

HALO = 3, 96, 96  # The slices each way; and about how far the motion and the weights look.
_WINDOW, _WIDE_WINDOW = 15, 51
_TOLERANCE, _STRICTNESS = 1.1, 3.0  # Of a mismatch, in units of what noise alone would give.


def merge_slices(
    x: Tensor, variance: Tensor, spectrum: Tensor, colour: bool
) -> tuple[Tensor, Tensor]:
    """The mean around each slice of `(N, C, D, H, W)` volumes, and the variance of its noise.

    `spectrum` is `(N, C, D or 1, scales, 3 or 1)`. In `colour`, chroma moves with luminance.
    """
    size, shape = tuple(x.shape[2:]), x.shape

    def as_slices(values: Tensor) -> Tensor:
        """`(D, images, channels that move together, H, W)`."""
        values = values if colour else values.flatten(0, 1)[:, None]
        values = values.movedim(2, 0).expand(size[0], -1, -1, -1, -1)
        return values if max(values.shape[-2:]) == 1 else pad_to_multiple(values, (GRID, GRID))

    def as_volumes(values: Tensor) -> Tensor:
        return crop_to(values.movedim(0, 2), size).reshape(shape)

    variance = variance.expand_as(x) if max(variance.shape[-2:]) > 1 else variance
    x, variance = pad_to_multiple(as_slices(x), (GRID, GRID)), as_slices(variance)
    coarse = variance * as_slices(spectrum[..., 1:3, :].mean((-2, -1), keepdim=True))
    change, total, left = torch.zeros_like(x), torch.ones_like(x), variance
    for apart, flows in enumerate(flows_between(x[:, :, :1], coarse[:, :, :1], HALO[0]), 1):
        early, late = slice(None, -apart), slice(apart, None)
        pair, expected = (
            safe_divisor(variance[early] + variance[late]),
            coarse[early] + coarse[late],
        )
        fresh = _independence(window_mean((x[early] - x[late]).square(), _WINDOW), pair)
        for own, other, flow in zip((early, late), (late, early), flows, strict=True):
            difference = warp(x[other], flow) - x[own]
            weight = _agreement(difference, expected) * fresh * (2 * variance[own] / pair)
            ends = [0] * 8 + ([0, apart] if own.start is None else [apart, 0])
            steady = _without_flicker(difference, window_mean(difference, _WINDOW), expected)
            change = change + F.pad(weight * steady, ends)
            total = total + F.pad(weight, ends)
            left = left + F.pad(weight.square() * variance[other], ends)
    return as_volumes(x.addcdiv(change, total)), as_volumes(left / total.square())


def relatedness(variance: Tensor, left: Tensor) -> Tensor:
    """From 0 to 1, by whether merging took any noise at all from the wider neighbourhood."""
    return (window_mean(1 - left / safe_divisor(variance), _WIDE_WINDOW) / 0.03).clamp(0.0, 1.0)


def _agreement(difference: Tensor, variance: Tensor) -> Tensor:
    """From 0 to 1. A mismatch shows most in coarse detail, whose noise has this variance."""
    agreement = _likeness(window_mean(window_mean(difference, 3).square(), _WINDOW), variance / 9)
    agreement = _beyond_chance(agreement, window_mean(agreement, _WIDE_WINDOW))
    return torch.cat([agreement[:, :, :1], agreement[:, :, :1] * agreement[:, :, 1:]], 2)


@pointwise
def _likeness(energy: Tensor, expected: Tensor) -> Tensor:
    excess = (energy - _TOLERANCE * expected).relu()
    return (expected / safe_divisor(expected + _STRICTNESS * excess)).square()


@pointwise
def _beyond_chance(agreement: Tensor, nearby: Tensor) -> Tensor:
    """Unrelated pictures agree here and there by chance."""
    return agreement * ((nearby - 0.25) / 0.2).clamp(0.0, 1.0)


@pointwise
def _without_flicker(difference: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Less its local mean, where that is well beyond the noise."""
    share = mean.square() / safe_divisor(mean.square() + 8 / _WINDOW**2 * variance)
    return difference - mean * share.square()


@pointwise
def _independence(energy: Tensor, variance: Tensor) -> Tensor:
    """From 0 to 1. A repeated frame differs by less than its noise would, and adds nothing."""
    return ((torch.minimum(energy, variance) / variance - 0.5) / 0.3).clamp(0.0, 1.0)
