"""Correcting the bias of noise that was clipped at the limits of an image's range.

A value x with Gaussian noise σ, clipped below at 0, has the mean σ·u with u = t·Φ(t) + φ(t), for
t = x/σ. For t ≥ 0, the exponentials here approximate its bias and variance to within 0.02.
"""

import math

import torch
from torch import Tensor

from ..backend.dispatch import can_read_values, pointwise
from ..noise.profile import NoiseProfile
from ..ops.guarded import safe_divisor

_U_AT_LIMIT = 1 / math.sqrt(2 * math.pi)  # The value of u when x is exactly at the clipping limit.
_MAX_U = 10.0  # Further than this many σ from the limit, the bias is taken as 0.


def correct_clipping_bias(means: Tensor, variance: Tensor, profile: NoiseProfile) -> Tensor:
    """Recover the true values from the clipped noisy values' means, which a denoiser returns."""
    if profile.clipping is None:
        return means
    low, high = profile.clipping[..., None, None].unbind(-3)
    if can_read_values(low) and bool(profile.clipping.isinf().all()):
        return means
    gaps = _gap(means.detach(), low, high)
    sigma = _unclipped_sigma(variance.detach(), *(gaps.split(1, 1) if profile.opponent else [gaps]))
    return _remove_bias(means, low, high, sigma)


def _excess(gap: Tensor, sigma: Tensor) -> Tensor:
    """Return how far u = gap/σ exceeds its value at the clipping limit."""
    return (torch.minimum(gap, _MAX_U * sigma) / safe_divisor(sigma) - _U_AT_LIMIT).clamp(min=0)


@pointwise
def _gap(means: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return torch.minimum(means - low, high - means)


@pointwise
def _unclipped_sigma(variance: Tensor, *gaps: Tensor) -> Tensor:
    """Find σ by iteration, from the variance after clipping. The channels in `gaps` share it."""
    sigma = variance.sqrt()
    for _ in range(5):
        lost = [torch.exp(-1.45 * _excess(gap, sigma)) for gap in gaps]
        sigma = (variance / (1 - 0.66 / len(gaps) * sum(lost[1:], lost[0]))).sqrt()
    return sigma


@pointwise
def _remove_bias(means: Tensor, low: Tensor, high: Tensor, sigma: Tensor) -> Tensor:
    def bias(gap: Tensor) -> Tensor:
        decay = torch.exp(-2.3 * _excess(gap, sigma)) - math.exp(-2.3 * (_MAX_U - _U_AT_LIMIT))
        return torch.minimum(_U_AT_LIMIT * sigma * decay.clamp(min=0), gap.clamp(min=0))

    return means - bias(means - low) + bias(high - means)
