"""Detecting saturated pixels, and the glare of lights that are far above the saturation level."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs.arguments import MAX_WINDOW
from ..inputs.images import as_float, none_if_empty, nonfinite_mask
from ..ops.axes import spatial_axes
from ..ops.windows import dilate

# How far, as a share of the range, a JPEG leaves saturated pixels below it. Any image may have been
# one, whatever its dtype.
_JPEG_RIPPLE = 0.03
_WIDE = 0.1  # With this share of the pixels, the maximum is paper or sky, and nothing is brighter.
_GLARE_RIM = 5  # The window around a steep edge in which no pixel is trusted.


class Saturation(NamedTuple):
    """For each channel of `(N, C, ...)` images.

    Attributes:
        minimum: The least value.
        threshold: From which value on pixels count as saturated. Infinite, or None, if none do.
        ceiling: What no result may exceed. Infinite, or None, if there is no such limit.
        is_color: Whether the channels are red, green and blue, which share their glare.
    """

    minimum: Tensor
    threshold: Tensor | None = None
    ceiling: Tensor | None = None
    is_color: bool = False


def measure_saturation(x: Tensor) -> Saturation:
    """A channel is saturated if two neighbouring pixels have its largest value."""
    # PyTorch cannot compare the wider unsigned integers.
    low = high = x if x.dtype == torch.uint8 else as_float(x)
    if (missing := nonfinite_mask(x)) is not None:
        low, high = low.masked_fill(missing, torch.inf), high.masked_fill(missing, -torch.inf)
    axes = spatial_axes(x)
    minimum, top = low.amin(axes, keepdim=True), high.detach().amax(axes, keepdim=True)
    at_top = (high == top) & (top > minimum)
    tied = torch.stack([_has_pair(at_top, dim) for dim in axes]).any(0).reshape(top.shape)
    minimum, top = as_float(minimum).nan_to_num(posinf=0), as_float(top)
    if none_if_empty(tied) is None:
        return Saturation(minimum)
    threshold = top.lerp(minimum.detach(), _JPEG_RIPPLE).masked_fill(~tied, torch.inf)
    is_wide = at_top.sum(axes, keepdim=True) > _WIDE * math.prod(x.shape[2:])
    return Saturation(minimum, threshold, top.masked_fill(~(tied & is_wide), torch.inf))


def _has_pair(mask: Tensor, dim: int) -> Tensor:
    count = mask.shape[dim] - 1
    return (mask.narrow(dim, 0, count) & mask.narrow(dim, 1, count)).flatten(2).any(2)


def find_glare(x: Tensor, saturated: Tensor, saturation: Saturation, psf: Tensor) -> Tensor | None:
    """Where saturated pixels end in a steeper edge than the blur allows within the range."""
    axes, steep = spatial_axes(x), torch.zeros_like(saturated)
    span = x.amax(axes, keepdim=True) - saturation.minimum.detach()
    for dim in axes:
        others = [axis for axis in axes if axis != dim]
        steepest = 1.2 * span * psf.detach().sum(others, True).amax(dim, True)
        steps = x.diff(dim=dim, prepend=x.narrow(dim, 0, 1), append=x.narrow(dim, -1, 1))
        rise, fall = (steps.narrow(dim, k, x.shape[dim]) for k in (0, 1))
        steep = steep | (saturated & (torch.maximum(rise, -fall) > steepest))
    if saturation.ceiling is not None:  # On paper, thin lines are steep for their faded contrast.
        steep = steep & saturation.ceiling.isinf()
    if none_if_empty(steep) is None:
        return None
    width = min(max(psf.shape[2:]) | 1, MAX_WINDOW)
    glare = dilate(steep, _GLARE_RIM, x) | (saturated & dilate(steep, width, x))
    # A light that is sharpened in some colours only would change its hue.
    return glare.any(1, keepdim=True).expand_as(glare) if saturation.is_color else glare
