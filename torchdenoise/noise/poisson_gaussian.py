"""Poisson-Gaussian noise, whose variance is linear in brightness, and the Anscombe transform."""

import math

import torch
from torch import Tensor

from ..ops.detail import diagonal_detail
from ..ops.filterbank import analyse
from ..ops.geometry import FilterBank
from ..ops.guarded import safe_divisor
from ..ops.statistics import channel_mean

_ITERATIONS = 6
# Weighting each squared coefficient r, in units of its variance, by exp(−r/6) discounts edges, and
# leaves Gaussian noise with this mean.
_WEIGHTED_MEAN = 0.75


def fit_poisson_gaussian(x: Tensor, guide: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Estimate each plane's noise variance at its mean brightness, and the non-negative slope.

    This is a robust regression of the squared finest diagonal detail on the local mean of `guide`,
    which defaults to `x`.
    """
    detail = diagonal_detail(x)
    unit = safe_divisor(channel_mean(detail * detail))
    energy = detail * detail / unit
    sizes = tuple(x.shape[-2:]), tuple(detail.shape[-2:])
    bank = FilterBank(((0.25,) * 4,), *sizes, before=2, border="symmetric", stride=2)
    guide = x if guide is None else guide
    brightness = analyse(guide - channel_mean(guide), bank)[0] / unit.sqrt()
    valid = (detail != 0).to(x.dtype)  # Excludes saturated and masked regions.
    level, slope = torch.ones_like(unit), torch.zeros_like(unit)
    for _ in range(_ITERATIONS):
        variance = torch.maximum(level + slope * brightness, 0.02 * level + 1e-6)
        weights = valid * torch.exp(-energy / (6 * variance)) / (variance + 0.1 * level) ** 2
        weights = weights / safe_divisor(channel_mean(weights))
        centre = channel_mean(weights * brightness)
        mean_energy = channel_mean(weights * energy) / _WEIGHTED_MEAN
        offsets = brightness - centre
        spread = channel_mean(weights * offsets * offsets) + 0.01 * mean_energy + 1e-6
        slope = (channel_mean(weights * offsets * energy) / _WEIGHTED_MEAN / spread).clamp(min=0)
        level = torch.maximum(mean_energy - slope * centre, 0.02 * mean_energy)
    return level * unit, slope * unit.sqrt()


def anscombe(u: Tensor, slope: Tensor, floor: float) -> Tensor:
    """Apply the generalised Anscombe transform, which maps noise variance 1 + slope·u to 1.

    It is 2·(√(1 + slope·u) − 1)/slope, written so that it becomes u for a slope of 0. Where the
    variance would be under `floor`, the transform continues along its tangent.
    """
    variance = 1 + slope * u
    below = (variance - floor).clamp(max=0) / safe_divisor(slope)
    return 2 * (u - below) / (1 + variance.clamp(min=floor).sqrt()) + below / floor**0.5


def inverse_anscombe(z: Tensor, slope: Tensor, floor: float) -> Tensor:
    """Apply the algebraic inverse of `anscombe`."""
    below = (slope * z + 2 * (1 - floor**0.5)).clamp(max=0) / safe_divisor(slope)
    return (z - below) * (1 + slope * (z - below) / 4) + below * floor**0.5


def inverse_anscombe_bias(z: Tensor, slope: Tensor, floor: float) -> Tensor:
    """Return the term that makes the inverse unbiased, in closed form: Mäkitalo and Foi (2013)."""
    t = (slope / (2 + slope * z).clamp(min=2 * floor**0.5)).clamp(max=math.sqrt(2 / 3))
    return slope * (1 / 4 + math.sqrt(1.5) * (t / 4 + 5 / 8 * t**3) - 11 / 8 * t * t)
