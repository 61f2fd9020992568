"""The noise floor: a plain estimate, from the blocks of an image that have the least detail."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.records import with_fields
from ..ops.geometry import Taps
from ..ops.guarded import safe_divisor, safe_sqrt
from .features import block_energies, detail_bands, in_whole_blocks, mean_pool, varying_share
from .profile import NoiseProfile, plain_profile

_QUIETEST = 4  # One block in so many is used.
_MIN_VARYING = 0.9  # In a noisy block, nearly every pixel differs from its neighbours.


class NoiseFloor(NamedTuple):
    """For each channel.

    Attributes:
        bands: `(N, C, 3, 3)` the variance in the bands of the three finest scales.
        coverage: `(N, 1)` the share of the image that has no constant regions.
    """

    bands: Tensor
    coverage: Tensor


def noise_floor(energies: Tensor, varies: Tensor) -> NoiseFloor:
    """From `block_energies` and `varying_share`."""
    energies = mean_pool(energies[:, :, :3], 2).flatten(-2)
    is_valid = mean_pool(varies, 2).flatten(-2) > _MIN_VARYING
    # The third scale shows the scene best, and choosing by it does not bias the finer two.
    detail = energies[:, :1, 2].mean(2).masked_fill(~is_valid, torch.inf)
    limit = detail.sort(-1).values.gather(-1, is_valid.sum(-1, keepdim=True) // _QUIETEST)
    weights = ((detail <= limit) & is_valid).to(energies.dtype)[:, :, None, None]
    bands = (energies * weights).sum(-1) / safe_divisor(weights.sum(-1))
    return NoiseFloor(bands, is_valid.to(bands.dtype).mean(-1))


def floor_profile(x: Tensor, taps: Taps) -> NoiseProfile:
    """The profile of stationary noise, which may be correlated, in each channel of float images."""
    planes = in_whole_blocks(x.detach().flatten(0, 1)[:, None])
    bands = detail_bands(planes - planes[..., :1, :1], taps)
    floor = noise_floor(block_energies(bands), varying_share(planes))
    return stationary_profile(floor.bands.reshape(*x.shape[:2], 3, 3))


def stationary_profile(bands: Tensor) -> NoiseProfile:
    """From a floor's `bands`. Coarser scales hold much of the scene, so they repeat the second."""
    variances = torch.cat([bands[:, :, :2], *[bands[:, :, 1:2]] * 2], 2)
    by_scale = variances.mean(-1)
    orientation = safe_sqrt(variances / safe_divisor(by_scale)[..., None])
    return with_fields(plain_profile(safe_sqrt(by_scale), False), orientation=orientation)
