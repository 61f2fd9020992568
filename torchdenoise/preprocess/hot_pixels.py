"""Lone pixels far from all around them, such as hot ones, which would spoil their neighbours."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.dispatch import can_read_values, pointwise
from ..inputs.images import as_float
from ..noise.profile import NoiseProfile, pixel_sigma
from ..ops.neighbours import window_median
from ..ops.windows import window_sum

HOT_PIXEL_HALO = 4
_SIGMAS = 12.0  # Noise never reaches this, and a lower spike does little harm.
_MEDIAN_DEPARTURE = 0.55  # Of Gaussian noise from its 3×3 median, in units of σ.


class HotPixels(NamedTuple):
    """The images with their hot pixels replaced, and the mask of those."""

    replaced: Tensor
    mask: Tensor


def replace_hot_pixels(x: Tensor, sigma: Tensor, profile: NoiseProfile | None = None) -> HotPixels:
    """Replace each hot pixel of `(N, C, H, W)` images by its 3×3 median.

    The threshold follows the largest of `sigma`, the profile's level, and the local variation.
    """
    x = as_float(x)
    if profile is not None:  # A few photons on a dark background raise the noise where they fall.
        sigma = sigma.maximum(pixel_sigma(profile, x))
    middle = window_median(x, 3)
    departure = _distance(x.detach(), middle.detach())
    far = _stands_out(departure, window_median(departure, 5), sigma.detach())
    if can_read_values(far) and not far.amax():
        return HotPixels(x, torch.zeros_like(far, dtype=torch.bool))
    spikes = (far > 0) & (window_sum(far, 3) < 2.5)  # More in a row are a line.
    return HotPixels(torch.where(spikes, middle, x), spikes)


@pointwise
def _distance(x: Tensor, middle: Tensor) -> Tensor:
    return (x - middle).abs()


@pointwise
def _stands_out(departure: Tensor, usual: Tensor, sigma: Tensor) -> Tensor:
    local = usual / _MEDIAN_DEPARTURE
    return (departure > _SIGMAS * torch.maximum(local, sigma)).to(departure.dtype)
