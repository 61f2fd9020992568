"""Motion-compensated averaging of each slice with its neighbours, where they are similar."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...backend.dispatch import pointwise
from ...ops.borders import crop_to, pad_to_multiple
from ...ops.guarded import safe_divisor
from ...ops.warping import warp
from ...ops.windows import separable_filter, window_mean
from .motion import GRID, flows_between

HALO = 3, 96, 96  # Slices on each side, then the approximate receptive field within a slice.
_WINDOW, _WIDE_WINDOW = 15, 51
_TOLERANCE, _STRICTNESS = 1.1, 3.0  # For a mismatch, relative to that expected from noise alone.
_SECOND_DIFFERENCE = 1.0, -2.0, 1.0


def merge_slices(
    x: Tensor, variance: Tensor, spectrum: Tensor, colour: bool
) -> tuple[Tensor, Tensor]:
    """Average neighbouring slices of `(N, C, D, H, W)` volumes. Return the mean and its variance.

    `spectrum` is `(N, C, D or 1, scales, 3 or 1)`. With `colour`, chroma uses the luminance flow.
    """
    size, shape = tuple(x.shape[2:]), x.shape

    def as_slices(values: Tensor) -> Tensor:
        """Reshape to `(D, images, channels that share a flow, H, W)`."""
        values = values if colour else values.flatten(0, 1)[:, None]
        values = values.movedim(2, 0).expand(size[0], -1, -1, -1, -1)
        return values if max(values.shape[-2:]) == 1 else pad_to_multiple(values, (GRID, GRID))

    def as_volumes(values: Tensor) -> Tensor:
        return crop_to(values.movedim(0, 2), size).reshape(shape)

    variance = variance.expand_as(x) if max(variance.shape[-2:]) > 1 else variance
    x, variance = pad_to_multiple(as_slices(x), (GRID, GRID)), as_slices(variance)
    coarse = variance * as_slices(spectrum[..., 1:3, :].mean((-2, -1), keepdim=True))
    change, total, noise_left = torch.zeros_like(x), torch.ones_like(x), variance
    shared, detail = torch.zeros_like(x), separable_filter(x, [_SECOND_DIFFERENCE] * 2, 1)
    detail_energy = _wide_mean(detail.square())
    for gap, flows in enumerate(flows_between(x[:, :, :1], coarse[:, :, :1], HALO[0]), 1):
        early, late = slice(None, -gap), slice(gap, None)
        pair_var = safe_divisor(variance[early] + variance[late])
        expected = coarse[early] + coarse[late]
        energy = window_mean((x[early] - x[late]).square(), _WINDOW) / pair_var
        novelty, covariance = _independence(energy), _wide_mean(detail[early] * detail[late])
        correlation = _correlation(
            window_mean(energy, 3, _WINDOW), covariance, detail_energy[early], detail_energy[late]
        )
        for target, source, flow in zip((early, late), (late, early), flows, strict=True):
            difference = warp(x[source], flow) - x[target]
            weight = _agreement(difference, expected) * novelty * (2 * variance[target] / pair_var)
            padding = [0] * 8 + ([0, gap] if target.start is None else [gap, 0])
            corrected = _remove_flicker(difference, window_mean(difference, _WINDOW), expected)
            change = change + F.pad(weight * corrected, padding)
            total = total + F.pad(weight, padding)
            noise_left = noise_left + F.pad(weight.square() * variance[source], padding)
            shared = shared + F.pad(weight * correlation, padding)
    # Averaging does not reduce the share of the noise that the slices have in common.
    noise_left = torch.lerp(
        noise_left / total.square(), variance, shared / (total - 1).clamp(min=1e-3)
    )
    return as_volumes(x.addcdiv(change, total)), as_volumes(noise_left)


def slice_similarity(variance: Tensor, noise_left: Tensor) -> Tensor:
    """Return a map from 0 to 1 of whether averaging reduced the noise in a wide neighbourhood."""
    reduction = window_mean(1 - noise_left / safe_divisor(variance), _WIDE_WINDOW)
    return (reduction / 0.03).clamp(0.0, 1.0)


def _agreement(difference: Tensor, variance: Tensor) -> Tensor:
    """Return a weight from 0 to 1, from low-pass differences whose noise has this `variance`."""
    agreement = _match(window_mean(window_mean(difference, 3).square(), _WINDOW), variance / 9)
    agreement = _reject_chance_matches(agreement, window_mean(agreement, _WIDE_WINDOW))
    return torch.cat([agreement[:, :, :1], agreement[:, :, :1] * agreement[:, :, 1:]], 2)


@pointwise
def _match(energy: Tensor, expected: Tensor) -> Tensor:
    excess = (energy - _TOLERANCE * expected).relu()
    return (expected / safe_divisor(expected + _STRICTNESS * excess)).square()


@pointwise
def _reject_chance_matches(agreement: Tensor, nearby: Tensor) -> Tensor:
    """Suppress isolated matches, which occur by chance even between unrelated images."""
    return agreement * ((nearby - 0.25) / 0.2).clamp(0.0, 1.0)


@pointwise
def _remove_flicker(difference: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Subtract the local mean of `difference` where that mean is well above the noise level."""
    fraction = mean.square() / safe_divisor(mean.square() + 8 / _WINDOW**2 * variance)
    return difference - mean * fraction.square()


@pointwise
def _independence(energy: Tensor) -> Tensor:
    """Return a weight from 0 to 1. It is 0 for a repeated frame, whose noise is not independent."""
    return ((energy.clamp(max=1) - 0.5) / 0.3).clamp(0.0, 1.0)


def _wide_mean(x: Tensor) -> Tensor:
    return window_mean(window_mean(x, _WINDOW), 3, _WINDOW)


@pointwise
def _correlation(energy: Tensor, covariance: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """That of the noise in two slices, whose difference has this share of the expected `energy`.

    A σ that is too high lowers that share too. So the slices' finest detail, which has this
    `covariance` and the energies `first` and `second`, must show about the same correlation.
    """
    deficit = (1 - energy).relu()
    deficit = deficit * ((deficit - 0.08) / 0.06).clamp(0.0, 1.0)  # Less is sampling error.
    in_detail = 2 * covariance / safe_divisor(first + second)
    confirmed = in_detail / (1 - energy).clamp(min=0.08)
    return deficit * ((confirmed - 0.5) / 0.3).clamp(0.0, 1.0)
