"""Hiding isolated outliers, such as hot pixels, from a denoiser, which would spread them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.dispatch import pointwise
from ..inputs.images import as_float, none_if_empty
from ..noise.profile import NoiseProfile, pixel_sigma
from ..ops.neighbours import window_median
from ..ops.windows import window_sum

HOT_PIXEL_HALO = 4
_THRESHOLD = 12.0  # In units of σ. Noise never reaches it; lower spikes do little harm.
MEDIAN_DEVIATION = 0.55  # The median of |Gaussian noise − its 3×3 median|, in units of σ.


class HotPixels(NamedTuple):
    """The images with their hot pixels replaced, and the mask of those pixels."""

    replaced: Tensor
    mask: Tensor


def replace_hot_pixels(x: Tensor, sigma: Tensor, profile: NoiseProfile | None = None) -> HotPixels:
    """Replace each hot pixel of `(N, C, H, W)` images by its 3×3 median.

    The threshold scales with the largest of `sigma`, the profile's level, and the local variation.
    """
    x = as_float(x)
    if x.is_complex():  # Its values have no order, and so no median.
        return HotPixels(x, torch.zeros_like(x, dtype=torch.bool))
    median = window_median(x, 3)
    pair = x.detach(), median.detach()
    # Each further test can only clear a pixel, so it is skipped if no suspect is left.
    outliers = none_if_empty(_is_outlier(*pair, sigma.detach()))
    if outliers is not None:
        spread = window_median(_distance(*pair), 5) / MEDIAN_DEVIATION
        outliers = none_if_empty(outliers * _is_outlier(*pair, spread))
    if outliers is not None and profile is not None:
        # A few photons on a dark background raise the noise where they fall.
        outliers = none_if_empty(outliers * _is_outlier(*pair, pixel_sigma(profile, x).detach()))
    if outliers is None:
        return HotPixels(x, torch.zeros_like(x, dtype=torch.bool))
    spikes = (outliers > 0) & (window_sum(outliers, 3) < 2.5)  # Three or more together form a line.
    return HotPixels(torch.where(spikes, median, x), spikes)


@pointwise
def _distance(x: Tensor, median: Tensor) -> Tensor:
    return (x - median).abs()


@pointwise
def _is_outlier(x: Tensor, median: Tensor, sigma: Tensor) -> Tensor:
    return ((x - median).abs() > _THRESHOLD * sigma).to(x.dtype)
