"""Rician noise, which is that of the magnitude of a complex image, as in MRI."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..noise.mad import mad_sigma
from ..ops.guarded import safe_divisor, safe_sqrt
from ..ops.statistics import median, plane_mean
from ..ops.windows import window_mean

# 1 − variance/σ² as a polynomial in (σ/mean)², fitted to the exact moments to within 0.003.
_DEFICIT = 3.79809556, -6.51298807, 3.37999029, 0.40449617
_RAYLEIGH = 2 / torch.pi  # (σ/mean)² where there is no signal.
_BLOCK = 12
_MAX_AIR_RATIO = 0.8  # Of squared mean to mean square, which is π/4 where there is no signal.


def rician_variance(mean: Tensor, sigma: Tensor) -> Tensor:
    """The variance of a Rician variable with this mean (Koay and Basser 2006)."""
    power = sigma.square()
    ratio = power / safe_divisor(torch.maximum(mean.square(), power / _RAYLEIGH))
    deficit = torch.zeros_like(ratio)
    for coefficient in _DEFICIT:
        deficit = (deficit + coefficient) * ratio
    return power * (1 - deficit)


def correct_rician_bias(mean: Tensor, sigma: Tensor) -> Tensor:
    """The amplitude A whose noisy magnitude has this mean, from E[x²] = A² + 2σ²."""
    power = (mean.relu().square() + rician_variance(mean, sigma) - 2 * sigma.square()).relu()
    # Not √power near 0, whose infinite slope would amplify what noise is left.
    return power / safe_divisor(safe_sqrt(torch.maximum(power, sigma.square() / 2)))


def rician_noise_map(x: Tensor, sigma: Tensor) -> Tensor:
    return safe_sqrt(rician_variance(window_mean(x.detach(), 5), sigma))


def rician_sigma(x: Tensor) -> Tensor:
    """The σ of the real and imaginary parts, for each plane of `(N, C, H, W)` magnitudes.

    Air gives it exactly, even if the noise is correlated (Aja-Fernández et al. 2009). Without air,
    the MAD estimate is corrected for the lower variance of dark regions.
    """
    x = x.detach()
    from_detail = sigma = mad_sigma(x)
    for _ in range(3):
        expected = safe_divisor(plane_mean(rician_noise_map(x, sigma)))
        sigma = from_detail * sigma / expected
    block = [min(_BLOCK, side) for side in x.shape[2:]]
    mean, power, zeros = [
        F.avg_pool2d(values, block).flatten(2) for values in (x, x.square(), (x == 0).to(x.dtype))
    ]
    # Scanners fill the corners with zeros, which are no air.
    ranked = power.masked_fill(zeros > 0.25, torch.inf)
    darkest = ranked.sort(-1).values[..., ranked.shape[-1] // 25, None]
    is_dark = (ranked <= 1.8 * darkest) & ranked.isfinite()
    is_air = (mean.square() * is_dark).sum(-1) < _MAX_AIR_RATIO * (power * is_dark).sum(-1)
    from_air = (median(power * is_dark, True) / 2).sqrt()
    return torch.where(is_air[..., None, None], from_air[..., None, None], sigma)
