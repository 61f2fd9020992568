"""Undoing the bias of noise that went through a camera's tone curve.

The curve is steeper in the dark, so noise pulls the mean down, while the median stays true. For
noise u of unit variance, the mean of √e·sin(u) − u is about the median less the mean.
"""

import math

from torch import Tensor

from ..ops.guarded import nonzero, root
from ..ops.windows import window_mean
from .profile import NoiseProfile

TONING_HALO = 11


def untoned(means: Tensor, noisy: Tensor, variance: Tensor, profile: NoiseProfile) -> Tensor:
    """The medians of the noisy values, from their means, which are what a denoiser finds."""
    if profile.toning is None:
        return means
    sigma = root(variance)
    noise = (noisy - means) / nonzero(sigma)
    skew = window_mean(math.sqrt(math.e) * noise.sin() - noise, 2 * TONING_HALO + 1)
    return means + profile.toning[..., None, None] * sigma * skew.clamp(-1, 1)
