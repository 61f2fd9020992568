"""Checking the network's estimate against the noise floor, which needs no training.

The network can take unfamiliar noise for texture. The floor can tell the two apart only because
texture has more energy at coarser scales. Leaving heavy noise in place is the worse mistake.
"""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..backend.records import with_fields
from ..ops.axes import add_spatial_axes
from ..ops.guarded import safe_divisor, safe_sqrt
from .floor import NoiseFloor, stationary_profile
from .profile import NoiseProfile

_VISIBLE, _HEAVY, _VERY_HEAVY = 0.01, 0.015, 0.03  # σ, as a share of the image's range.
_DISAGREEMENT = 1.5  # The ratio of the floor's σ to the network's.
# The variance at the second scale over that in the finest diagonal band: 1 for white noise.
_WHITE, _PERHAPS_NOISE = 1.8, 3.5
_FLAT = 1.4  # The variance at the third scale over that at the second. A scene's is 2 or more.
_ISOTROPIC = 1.5  # The ratio of the variances in the horizontal and vertical bands.
_MIN_COVERAGE, _FULL_COVERAGE = 0.25, 0.95
_PERHAPS_CLEAN, _LIKELY_NOISY = -4.0, -0.7  # Log-odds of 1 in 55, and of 1 to 2.


class CrossCheck(NamedTuple):
    """The outcome for each channel, as `(N, C, 1, 1)`.

    Attributes:
        network, floor: The two estimates of σ in the finest diagonal band.
        overruled: Whether the network missed heavy, nearly white noise, so the floor is used.
        may_stay_noisy: Whether it missed what may be correlated noise, and was followed.
        may_be_texture: Whether it found visible noise, but there is doubt that there is any.
    """

    network: Tensor
    floor: Tensor
    overruled: Tensor
    may_stay_noisy: Tensor
    may_be_texture: Tensor


def cross_check(
    profile: NoiseProfile, floor: NoiseFloor, span: Tensor, clean: Tensor
) -> tuple[NoiseProfile, CrossCheck]:
    """Return the profile, with the floor in each channel where the network is overruled.

    `span` is each image's range, and `clean` the network's log-odds that it has no noise.
    """
    # The finest diagonal band holds the least of the scene.
    finest = profile.scales[..., 0] * cast(Tensor, profile.orientation)[..., 0, 2]
    sigma = safe_sqrt(floor.bands[..., 0, 2])
    slope = floor.bands[..., 1, :].mean(-1) / safe_divisor(floor.bands[..., 0, 2])
    is_heavy = (sigma > _HEAVY * span) & (floor.coverage > _MIN_COVERAGE)
    is_missed = is_heavy & (sigma > _DISAGREEMENT * finest)
    is_white = is_missed & (slope < _WHITE)
    misses_grain = _misses_grain(profile, floor, span)
    # In colour the network can tell a camera's noise from sand, so there it is only doubted.
    overruled = is_white if profile.opponent else is_white | misses_grain
    is_like_noise = (slope < _PERHAPS_NOISE) & (sigma > _VERY_HEAVY * span)
    # The network may give good odds of noise, and still find next to none.
    is_like_noise = is_like_noise | (
        (clean < _LIKELY_NOISY) & (_DISAGREEMENT * profile._sigma() < sigma)
    )
    may_stay_noisy = ~overruled & (misses_grain | is_missed & is_like_noise)
    # With no region as flat as the network says, nothing confirms the noise that it found.
    is_doubtful = (clean > _PERHAPS_CLEAN) | (is_missed & (profile._sigma() > _VERY_HEAVY * span))
    may_be_texture = ~overruled & is_doubtful & (profile._sigma() > _VISIBLE * span)
    fields = finest, sigma, overruled, may_stay_noisy, may_be_texture
    bands = torch.where(is_white[..., None, None], floor.bands[..., :1, 2:], floor.bands)
    check = CrossCheck(*[values[..., None, None] for values in fields])
    return _corrected(profile, stationary_profile(bands), overruled), check


def _misses_grain(profile: NoiseProfile, floor: NoiseFloor, span: Tensor) -> Tensor:
    """Noise with a short correlation is weak in the finest band, but white at coarser scales."""
    first, second, third = floor.bands.mean(-1).unbind(-1)
    sigma = safe_sqrt(first.lerp(second, 0.25))
    is_missed = (sigma > _HEAVY * span) & (sigma > _DISAGREEMENT * profile._sigma())
    is_flat = (third < _FLAT * second) & (second < _FLAT * third)
    # The grain of wood or cloth has a direction.
    along, across = floor.bands[..., 1, 0], floor.bands[..., 1, 1]
    is_isotropic = torch.maximum(along, across) < _ISOTROPIC * torch.minimum(along, across)
    return is_missed & is_flat & is_isotropic & (floor.coverage > _FULL_COVERAGE)


def _corrected(profile: NoiseProfile, plain: NoiseProfile, overruled: Tensor) -> NoiseProfile:
    def replaced(values: Any, other: Any = 1.0) -> Tensor:
        return torch.where(add_spatial_axes(overruled, values.ndim - 2), other, values)

    return with_fields(
        profile,
        scales=replaced(profile.scales, plain.scales),
        curve=replaced(profile.curve),
        orientation=replaced(profile.orientation, plain.orientation),
        place=replaced(profile.place),
    )
