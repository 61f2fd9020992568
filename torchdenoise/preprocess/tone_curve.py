"""Correcting the bias of noise that went through a camera's tone curve.

The curve is steeper in dark regions, so noise lowers the mean but leaves the median unbiased. For
noise u of unit variance, the mean of √e·sin(u) − u approximates the median minus the mean.
"""

import math

from torch import Tensor

from ..backend.dispatch import pointwise
from ..inputs.images import none_if_empty
from ..noise.profile import NoiseProfile
from ..ops.guarded import safe_divisor, safe_sqrt
from ..ops.windows import window_mean

TONE_CURVE_HALO = 11


def correct_tone_curve_bias(
    means: Tensor, noisy: Tensor, variance: Tensor, profile: NoiseProfile
) -> Tensor:
    """Estimate the medians of the noisy values from their means, which a denoiser returns."""
    if profile.toning is None or none_if_empty(profile.toning) is None:
        return means
    sigma = safe_sqrt(variance)
    noise = _standardise(noisy, means, sigma)
    skew = window_mean(_skew_term(noise.sin(), noise), 2 * TONE_CURVE_HALO + 1)
    return _add_correction(means, profile.toning[..., None, None] * sigma, skew)


@pointwise
def _standardise(noisy: Tensor, means: Tensor, sigma: Tensor) -> Tensor:
    return (noisy - means) / safe_divisor(sigma)


@pointwise
def _skew_term(sine: Tensor, noise: Tensor) -> Tensor:
    return math.sqrt(math.e) * sine - noise


@pointwise
def _add_correction(means: Tensor, step: Tensor, skew: Tensor) -> Tensor:
    return means + step * skew.clamp(-1, 1)
