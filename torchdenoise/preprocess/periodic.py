"""Removing periodic patterns, which are narrow peaks in the spectrum."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ..ops.axes import along
from ..ops.borders import crop_to, pad_around, region
from ..ops.statistics import plane_mean
from ..ops.steps import step_function
from ..ops.windows import window_mean, window_sum

NOTCH_THRESHOLD, NOTCH_RADIUS = 5.0, 3
_RING = 6  # The distance, in frequency bins, of the neighbours that a peak must exceed.
_ITERATIONS = 12
_DETAIL_WINDOW = 15


def periodic_pattern(
    x: Tensor, threshold: Tensor | float = NOTCH_THRESHOLD, radius: int = NOTCH_RADIUS
) -> Tensor:
    """The part of `(..., H, W)` planes whose spectrum lies within `radius` bins of narrow peaks."""
    size = x.shape[-2:]
    padded = [side + side // 4 + 2 * _RING for side in size]
    x = x - plane_mean(x)
    taper = _hann(x, -2) * _hann(x, -1)
    spectrum = torch.fft.fft2(x.detach() * taper, padded)
    power = spectrum.real.square() + spectrum.imag.square()
    rows, columns = [
        along(torch.fft.fftfreq(n, 1 / n, dtype=x.dtype, device=x.device), dim).abs()
        for dim, n in enumerate(padded, -2)
    ]
    peaks = step_function(power, threshold * _ring_maximum(power)) * (
        torch.maximum(rows, columns) > _RING + radius
    )
    wrapped = pad_around(peaks, radius, 2, "periodic")
    notches = region(window_sum(wrapped, 2 * radius + 1), (radius, radius), padded).clamp(max=1)
    notches = notches[..., : padded[1] // 2 + 1]

    # The pattern continues beyond the borders, where it is extrapolated (Papoulis 1975).
    pattern = torch.zeros_like(x)
    for _ in range(_ITERATIONS):
        rest = x - pattern
        detail = torch.fft.rfft2(rest - window_mean(rest, _DETAIL_WINDOW), padded)
        pattern = pattern + crop_to(torch.fft.irfft2(detail * notches, padded), tuple(size))
    return pattern


def _hann(like: Tensor, dim: int) -> Tensor:
    count = like.shape[dim]
    places = torch.arange(count, dtype=like.dtype, device=like.device) + 0.5
    return along(torch.sin(places * (math.pi / count)).square(), dim)


def _ring_maximum(power: Tensor) -> Tensor:
    """Over a square ring around each bin. An edge's spectrum is a line, which crosses the ring."""
    planes, side = pad_around(power, _RING, 2, "periodic").flatten(0, -3), 2 * _RING + 1
    across, down = F.max_pool2d(planes, (1, side), 1), F.max_pool2d(planes, (side, 1), 1)
    rows = torch.maximum(across[:, : 1 - side], across[:, side - 1 :])
    return rows.maximum(down[..., : 1 - side]).maximum(down[..., side - 1 :]).reshape(power.shape)
