"""Undoing the bias of noise that was cut off at the ends of an image's range.

A value x under Gaussian noise σ, cut off below at 0, has the mean σ·u with u = t·Φ(t) + φ(t), for
t = x/σ. The exponentials here follow its bias and its variance to within 0.02, from t = 0 on.
"""

import math

import torch
from torch import Tensor

from ..backend.dispatch import can_read_values, pointwise
from ..noise.profile import NoiseProfile
from ..ops.guarded import safe_divisor

_AT_THE_END = 1 / math.sqrt(2 * math.pi)  # u where x is at the end itself.
_FAR = 10.0


def correct_clipping_bias(means: Tensor, variance: Tensor, profile: NoiseProfile) -> Tensor:
    """The values whose clipped noisy copies have these means, which are what a denoiser finds."""
    if profile.clipping is None:
        return means
    low, high = profile.clipping[..., None, None].unbind(-3)
    if can_read_values(low) and bool(profile.clipping.isinf().all()):
        return means
    # The profile has the variance that is left after clipping.
    variance, left = variance.detach(), means.new_ones(())
    for _ in range(5):
        left = _share_left(means.detach(), low, high, variance, left)
        left = left.mean(1, keepdim=True) if profile.opponent else left
    return _unbiased(means, low, high, (variance / left).sqrt())


def _past(gap: Tensor, sigma: Tensor) -> Tensor:
    """How far u lies past its least value."""
    return (torch.minimum(gap, _FAR * sigma) / safe_divisor(sigma) - _AT_THE_END).clamp(min=0)


@pointwise
def _share_left(
    means: Tensor, low: Tensor, high: Tensor, variance: Tensor, guess: Tensor
) -> Tensor:
    gap = torch.minimum(means - low, high - means)
    return 1 - 0.66 * torch.exp(-1.45 * _past(gap, (variance / guess).sqrt()))


@pointwise
def _unbiased(means: Tensor, low: Tensor, high: Tensor, sigma: Tensor) -> Tensor:
    def bias(gap: Tensor) -> Tensor:
        beyond = torch.exp(-2.3 * _past(gap, sigma)) - math.exp(-2.3 * (_FAR - _AT_THE_END))
        return torch.minimum(_AT_THE_END * sigma * beyond.clamp(min=0), gap.clamp(min=0))

    return means - bias(means - low) + bias(high - means)
