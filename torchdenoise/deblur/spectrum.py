"""The sharp image's power spectrum, as a power law fitted to the blurred, noisy one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..ops.guarded import nonzero
from ..ops.statistics import plane_power
from .fourier import laplacian, power, transfer_function

_CELLS = 48  # The spectrum is pooled into at most this many cells a side.


class PowerLaw(NamedTuple):
    """Power proportional to L^−`slope`, for the Laplacian's spectrum L; both `(N, C, 1, 1)`."""

    slope: Tensor
    noise_ratio: Tensor  # Noise power over signal power where L = 1.

    def noise_to_signal(self, roughness: Tensor) -> Tensor:
        """σ²/S at the frequencies whose L is `roughness`; 0 for the mean, which is always kept."""
        return (
            self.noise_ratio * torch.exp(self.slope * nonzero(roughness).log()) * roughness.sign()
        )


def pooled(spectrum: Tensor) -> Tensor:
    """`(..., H, W)` averaged over blocks of frequencies, as `(..., cells)`."""
    height, width = spectrum.shape[-2:]
    block = -(-height // _CELLS), -(-2 * width // _CELLS)
    cells = F.avg_pool2d(spectrum.reshape(-1, 1, height, width), block, ceil_mode=True)
    return cells.reshape(*spectrum.shape[:-2], -1)


def soft_minimiser(candidates: Tensor, costs: Tensor, sharpness: float) -> Tensor:
    """The candidate of least cost, blended with its close rivals so that it moves smoothly."""
    return (candidates * torch.softmax(-sharpness * costs, -1)).sum(-1)[..., None, None]


def fit_power_law(y: Tensor, psf: Tensor, sigma: Tensor) -> PowerLaw:
    """Maximise Whittle's likelihood of zero-mean images `y` over a grid of slopes and levels."""
    variance = nonzero(plane_power(y) + sigma * sigma)
    noise = (sigma * sigma / variance)[..., 0]
    # The taper keeps the jump between opposite borders out of the spectrum.
    down, across = (_taper(y, dim) for dim in (-2, -1))
    tapered = y * (down[:, None] * across) / variance.sqrt()
    observed = pooled(power(torch.fft.rfft2(tapered, norm="ortho")))
    roughness = laplacian(y)
    passed = power(transfer_function(psf, y)) * roughness.sign()
    log_roughness = nonzero(roughness).log()

    slopes = torch.linspace(0.8, 2.0, 5, dtype=y.dtype, device=y.device)
    levels = torch.linspace(-11, 1, 25, dtype=y.dtype, device=y.device)
    shapes = pooled(passed[:, :, None] * torch.exp(-slopes[:, None, None] * log_roughness))
    expected = (
        (shapes[..., None, :] * levels.exp()[:, None]).flatten(2, 3) + noise[..., None] + 1e-9
    )
    costs = (expected.log() + observed[:, :, None] / expected).mean(-1)
    slope = soft_minimiser(slopes.repeat_interleave(len(levels)), costs, 100)
    level = soft_minimiser(levels.repeat(len(slopes)), costs, 100)
    return PowerLaw(slope, noise[..., None] * torch.exp(-level))


def _taper(like: Tensor, dim: int) -> Tensor:
    """Rises as a sine over the outer eighths of an axis, and has mean square 1."""
    size = like.shape[dim]
    places = (torch.arange(size, dtype=like.dtype, device=like.device) + 0.5) / size
    taper = torch.sin((8 * torch.minimum(places, 1 - places)).clamp(max=1) * (math.pi / 2)) ** 2
    return taper / taper.square().mean().sqrt()
