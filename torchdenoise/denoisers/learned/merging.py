"""Averaging each slice with its neighbours, along their motion and only where they agree."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...ops.borders import corner, fill_grid
from ...ops.guarded import nonzero
from ...ops.warping import warp
from ...ops.windows import window_mean
from .motion import GRID, followed_by, half_size_flow, twice, undone

HALO = 3, 48, 48  # The slices each way; and about how far the motion and the weights look.
_WINDOW, _WIDE_WINDOW = 15, 51
_TOLERANCE, _STRICTNESS = 1.1, 3.0  # Of a mismatch, in units of what noise alone would give.


def merged(x: Tensor, variance: Tensor, spectrum: Tensor, colour: bool) -> tuple[Tensor, Tensor]:
    """The mean around each slice of `(N, C, D, H, W)` volumes, and the variance of its noise.

    `spectrum` is `(N, C, D or 1, scales, 3 or 1)`. In `colour`, chroma moves with luminance.
    """
    size, shape = tuple(x.shape[2:]), x.shape
    # As `(D, images, channels that move together, H, W)`.
    x, variance, coarse = (
        (v if colour else v.flatten(0, 1)[:, None]).movedim(2, 0).expand(size[0], -1, -1, -1, -1)
        for v in (x, variance, spectrum[..., 1:3, :].mean((-2, -1), keepdim=True))
    )
    is_map = max(variance.shape[-2:]) > 1
    variance = fill_grid(variance.expand_as(x), (GRID, GRID)) if is_map else variance
    count, (x, variance, coarse) = (
        x.shape[1],
        (v.flatten(0, 1) for v in (fill_grid(x, (GRID, GRID)), variance, coarse * variance)),
    )
    both = (coarse[:-count, :1] + coarse[count:, :1]) / 2
    forth = step_forth = half_size_flow(x[:-count, :1], x[count:, :1], both)
    back = step_back = undone(forth)
    change, total, left = torch.zeros_like(x), torch.ones_like(x), variance
    for apart in range(count, count * min(HALO[0] + 1, size[0]), count):
        early, late = slice(None, -apart), slice(apart, None)
        if apart > count:
            forth = followed_by(forth[:-count], step_forth[apart - count :])
            back = followed_by(back[count:], step_back[: count - apart])
        pair = nonzero(variance[early] + variance[late])
        fresh = _independence(x[early] - x[late], pair)
        for own, other, flow, ends in (
            (early, late, forth, (0, apart)),
            (late, early, back, (apart, 0)),
        ):
            difference = warp(x[other], twice(flow)) - x[own]
            expected = coarse[own] + coarse[other]
            weight = _agreement(difference, expected) * fresh * (2 * variance[own] / pair)
            sums = (
                weight * _without_flicker(difference, expected),
                weight,
                weight.square() * variance[other],
            )
            more = [F.pad(values, (0, 0, 0, 0, 0, 0, *ends)) for values in sums]
            change, total, left = change + more[0], total + more[1], left + more[2]

    def as_volumes(values: Tensor) -> Tensor:
        return corner(values.unflatten(0, (size[0], count)).movedim(0, 2), size).reshape(shape)

    return as_volumes(x.addcdiv(change, total)), as_volumes(left / total.square())


def _agreement(difference: Tensor, variance: Tensor) -> Tensor:
    """From 0 to 1. A mismatch shows most in coarse detail, whose noise has this variance."""
    energy = window_mean(window_mean(difference, 3).square(), _WINDOW)
    expected = variance / 9
    excess = (energy - _TOLERANCE * expected).relu()
    agreement = (expected / nonzero(expected + _STRICTNESS * excess)).square()
    # Unrelated pictures agree here and there by chance.
    agreement = agreement * ((window_mean(agreement, _WIDE_WINDOW) - 0.25) / 0.2).clamp(0.0, 1.0)
    return torch.cat([agreement[:, :1], agreement[:, :1] * agreement[:, 1:]], 1)


def _without_flicker(difference: Tensor, variance: Tensor) -> Tensor:
    """Less its local mean, where that is well beyond the noise."""
    mean = window_mean(difference, _WINDOW)
    share = mean.square() / nonzero(mean.square() + 8 / _WINDOW**2 * variance)
    return difference - mean * share.square()


def _independence(difference: Tensor, variance: Tensor) -> Tensor:
    """From 0 to 1. A repeated frame differs by less than its noise would, and adds nothing."""
    share = torch.minimum(window_mean(difference.square(), _WINDOW), variance) / variance
    return ((share - 0.5) / 0.3).clamp(0.0, 1.0)
