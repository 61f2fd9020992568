"""Undoing the bias of noise that went through a camera's tone curve.

The curve is steeper in the dark, so noise pulls the mean down, while the median stays true. For
noise u of unit variance, the mean of √e·sin(u) − u is about the median less the mean.
"""

import math

from torch import Tensor

from ..backend.dispatch import pointwise
from ..noise.profile import NoiseProfile
from ..ops.guarded import safe_divisor, safe_sqrt
from ..ops.windows import window_mean

TONE_CURVE_HALO = 11


def correct_tone_curve_bias(
    means: Tensor, noisy: Tensor, variance: Tensor, profile: NoiseProfile
) -> Tensor:
    """The medians of the noisy values, from their means, which are what a denoiser finds."""
    if profile.toning is None:
        return means
    sigma = safe_sqrt(variance)
    noise = _standardised(noisy, means, sigma)
    skew = window_mean(_excess(noise.sin(), noise), 2 * TONE_CURVE_HALO + 1)
    return _shifted(means, profile.toning[..., None, None] * sigma, skew)


@pointwise
def _standardised(noisy: Tensor, means: Tensor, sigma: Tensor) -> Tensor:
    return (noisy - means) / safe_divisor(sigma)


@pointwise
def _excess(sine: Tensor, noise: Tensor) -> Tensor:
    return math.sqrt(math.e) * sine - noise


@pointwise
def _shifted(means: Tensor, step: Tensor, skew: Tensor) -> Tensor:
    return means + step * skew.clamp(-1, 1)
