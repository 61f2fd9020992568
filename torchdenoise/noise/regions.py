"""Statistics of small overlapping regions of an image, from which its noise is measured."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..ops.borders import extend
from ..ops.detail import diagonal_detail
from ..ops.guarded import nonzero, positive
from ..ops.statistics import running_sum
from ..wavelets import DWT
from .profile import SCALES

_STEP = 8  # Regions are twice this many pixels a side, and overlap by half.


class Regions(NamedTuple):
    """Means over each region of `(N, C, H, W)` channels, with the regions on the last axis.

    Attributes:
        energies: `(N, C, SCALES, ·)` squared wavelet coefficients, finest scale first.
        diagonal: `(N, C, ·)` those of the finest diagonal band alone.
        brightness: `(N, C or 1, ·)`.
        usable: `(N, C, ·)` a weight that is 0 where the image is saturated or masked.
    """

    energies: Tensor
    diagonal: Tensor
    brightness: Tensor
    usable: Tensor


def regions_of(x: Tensor, brightness: Tensor, dwt: DWT) -> Regions:
    """`dwt` is one level of the profile's wavelet."""

    def pooled(plane: Tensor, step: int) -> Tensor:
        """For a plane with `step` samples to `_STEP` pixels; 0 stands for a half."""
        if step == 0:
            plane, step = F.interpolate(plane, scale_factor=2.0), 1
        for dim in (-2, -1):
            wanted = max(2, x.shape[dim] // _STEP) * step
            spare = plane.shape[dim] - wanted
            plane = (
                plane.narrow(dim, spare // 2, wanted)
                if spare >= 0
                else extend(plane, ((0, -spare * (dim == -2)), (0, -spare * (dim == -1))))
            )
        return F.avg_pool2d(F.avg_pool2d(plane, step), 2, 1).flatten(-2)

    low, scales = x - x[..., :1, :1], []
    for index in range(SCALES):
        low, (high,) = dwt(low)
        scales.append(torch.stack([pooled(b * b, _STEP >> (index + 1)) for b in high.unbind(2)], 2))
    varies = pooled(diagonal_detail(x).abs().sign(), _STEP // 2)
    energies = torch.stack(scales, 2).mean(3)
    return Regions(energies, scales[0][:, :, 2], pooled(brightness, _STEP), varies**8)


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1) / nonzero(weights.sum(-1))


def weighted_quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
    """Of `(N, C, regions)` values, under each of `(N, C, K, regions)` weightings."""
    values, order = values.sort(-1)
    passed = running_sum(weights.gather(-1, order[:, :, None].expand_as(weights)))
    return values.gather(-1, (passed < share * passed[..., -1:]).sum(-1))


def below(values: Tensor, limit: Tensor) -> Tensor:
    """A weight that falls smoothly from 1 to 0 as the values pass the limit."""
    return 1 / (1 + (values / positive(limit)).clamp(max=100) ** 8)
