"""Removing the offsets of whole rows or columns."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ..noise.mad import MEDIAN_MAGNITUDE
from ..ops.guarded import safe_divisor
from ..ops.neighbours import window_median
from ..ops.statistics import median, running_sum

_OUTLIER = 4.0  # In standard deviations.
_WINDOW = 11  # A stripe that stands alone may be up to half as wide.
_MIN_PENALTY = 0.002  # Periods of over about 140 pixels are left to the scene.


def remove_stripes(x: Tensor, direction: str = "both", gain: Tensor | float = 1.0) -> Tensor:
    """Subtract the offsets of the `"columns"` or `"rows"` of `(..., H, W)` planes, or of both."""
    x = x if direction == "rows" else x - column_offsets(x, gain)
    return x if direction == "columns" else x - column_offsets(x.mT, gain).mT


def column_offsets(x: Tensor, gain: Tensor | float = 1.0) -> Tensor:
    """The `(..., 1, W)` offsets of the columns of `(..., H, W)` planes."""
    if x.shape[-1] < 3 or x.shape[-2] < 2:
        return torch.zeros_like(x[..., :1, :])
    # The scene changes from row to row and a stripe does not, so the median keeps only the stripe.
    steps = x.diff(dim=-1).mT
    half = x.shape[-2] // 2
    error = _deviation((median(steps[..., :half]) - median(steps[..., half:]))[..., None, :] / 2)
    steps = median(steps)[..., None, :]
    steps = steps - median(steps)[..., None]
    profile = F.pad(running_sum(steps), (1, 0))

    # Single strong stripes are removed whole, and the edges of the scene are set aside.
    background = window_median(profile, (1, _WINDOW))
    scale = _deviation(steps)
    strong = _beyond(profile - background, _OUTLIER * scale)
    edges = F.pad(running_sum(_beyond(background.diff(), _OUTLIER * scale)), (1, 0))
    rest = _detrended(profile - strong - edges)

    # A Wiener filter separates white offsets from the errors of the steps, which add up.
    variance = (_deviation(rest.diff(2)).square() - 2 * error.square()).relu() / 6
    width = x.shape[-1]
    frequencies = torch.arange(width + 1, dtype=x.dtype, device=x.device)
    signal = gain * variance * (2 * torch.sin(frequencies * (math.pi / 2 / width))).square()
    response = signal / safe_divisor(signal + 2 * error.square() + _MIN_PENALTY * variance)
    spectrum = torch.fft.rfft(torch.cat([rest, rest.flip(-1)], -1))
    return strong + torch.fft.irfft(spectrum * response, 2 * width)[..., :width]


def _detrended(values: Tensor) -> Tensor:
    places = torch.linspace(-1, 1, values.shape[-1], dtype=values.dtype, device=values.device)
    return values - places * (values * places).mean(-1, keepdim=True) / places.square().mean()


def _deviation(values: Tensor) -> Tensor:
    return median(values.abs())[..., None] / MEDIAN_MAGNITUDE


def _beyond(values: Tensor, limit: Tensor) -> Tensor:
    return torch.where(values.abs() > limit, values, 0.0)
