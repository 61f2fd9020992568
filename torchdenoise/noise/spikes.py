"""Lone pixels far from all around them, such as hot ones, which would spoil their neighbours."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.neighbours import window_median
from ..ops.windows import window_sum

SPIKES_HALO = 4
_SIGMAS = 12.0  # Noise never reaches this, and a lower spike does little harm.
_MEDIAN_DEPARTURE = 0.55  # Of Gaussian noise from its 3×3 median, in units of σ.


class Spikeless(NamedTuple):
    pixels: Tensor
    spikes: Tensor


def without_spikes(x: Tensor, sigma: Tensor) -> Spikeless:
    """`(N, C, H, W)` images with each spike replaced by its 3×3 median, and where those are.

    `sigma` is the noise's level. Where the pixels nearby vary more, that counts.
    """
    middle = window_median(x, 3)
    departure = (x - middle).detach().abs()
    local = window_median(departure, 5) / _MEDIAN_DEPARTURE
    far = departure > _SIGMAS * torch.maximum(local, sigma)
    spikes = far & (window_sum(far.to(x.dtype), 3) < 2.5)  # More in a row are a line.
    return Spikeless(torch.where(spikes, middle, x), spikes)
