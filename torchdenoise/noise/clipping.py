"""Undoing the bias of noise that was cut off at the ends of an image's range.

A value x under Gaussian noise σ, cut off below at 0, has the mean σ·u with u = t·Φ(t) + φ(t), for
t = x/σ. The exponentials here follow its bias and its variance to within 0.02, from t = 0 on.
"""

import math

import torch
from torch import Tensor

from ..ops.guarded import nonzero
from .profile import NoiseProfile

_AT_THE_END = 1 / math.sqrt(2 * math.pi)  # u where x is at the end itself.
_FAR = 10.0


def unclipped(means: Tensor, variance: Tensor, profile: NoiseProfile) -> Tensor:
    """The values whose clipped noisy copies have these means, which are what a denoiser finds."""
    if profile.clipping is None:
        return means
    still = means.detach()
    low, high = profile.clipping[..., None, None].unbind(-3)

    def past(gap: Tensor, sigma: Tensor) -> Tensor:
        """How far u lies past its least value."""
        gap = torch.minimum(gap, _FAR * sigma.detach())
        return (gap / nonzero(sigma) - _AT_THE_END).clamp(min=0)

    # The profile has the variance that is left after clipping.
    sigma, gap = variance.sqrt().detach(), torch.minimum(still - low, high - still)
    for _ in range(5):
        left = 1 - 0.66 * torch.exp(-1.45 * past(gap, sigma))
        sigma = (
            variance.detach() / (left.mean(1, keepdim=True) if profile.opponent else left)
        ).sqrt()

    def bias(gap: Tensor) -> Tensor:
        beyond = torch.exp(-2.3 * past(gap, sigma)) - math.exp(-2.3 * (_FAR - _AT_THE_END))
        return torch.minimum(_AT_THE_END * sigma * beyond.clamp(min=0), gap.clamp(min=0))

    return means - bias(means - low) + bias(high - means)
