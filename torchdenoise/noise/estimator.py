"""Estimating a noise profile with the trained network."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..backend.records import with_fields
from ..core.settings import Configurable
from ..core.weights import freeze, load_weights
from ..ops.complex_parts import as_parts, rms_of_parts
from ..ops.guarded import safe_divisor, safe_sqrt
from ..ops.statistics import plane_mean
from ..tiling.slices import map_tensors
from ..wavelets.filters import filters_of
from .cross_check import CrossCheck, cross_check
from .features import BlockFeatures, describe_blocks, in_whole_blocks
from .floor import noise_floor
from .network import NoiseNetworks, knot_weights
from .profile import WAVELET, NoiseProfile, plain_profile

FILE = Path(__file__).with_name("estimator.safetensors")
# Log-odds of 1 in 20. The threshold is low, as a needless tone-curve correction does little harm.
_TONE_CURVE_LOG_ODDS = -3.0


class NoiseEstimator(NoiseNetworks):
    """The networks with their shipped parameters, which are not saved in a `state_dict`."""

    def __init__(self) -> None:
        super().__init__()
        self.taps = filters_of(WAVELET).analysis
        freeze(self, persistent=False)
        load_weights(self, FILE)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        # The module may have been created on the meta device, to be filled from a `state_dict`.
        super()._load_from_state_dict(*arguments)
        if self.grey.first.affine.is_meta:
            self.to_empty(device="cpu")
        load_weights(self, FILE)

    def profile(self, x: Tensor, opponent: bool) -> tuple[NoiseProfile, CrossCheck]:
        """Estimate the noise of float `(N, C, H, W)` images, which are RGB if `opponent`.

        The network is corrected where the noise floor shows it to be far too low.
        """
        if x.is_complex():
            return _of_both_parts(*self.profile(as_parts(x), False))
        profile, blocks, clean = self._predict(x, opponent)
        floor = noise_floor(blocks.energies, blocks.varies)
        profile, check = cross_check(profile, floor, blocks.extremes.diff(), clean[:, None])
        return _per_image(profile, x.shape[0]), _per_image(check, x.shape[0])

    def _predict(self, x: Tensor, opponent: bool) -> tuple[NoiseProfile, BlockFeatures, Tensor]:
        """Also return the log-odds of no noise. Independent channels become separate images."""
        channels = 3 if opponent else 1
        x = in_whole_blocks(x if opponent else x.flatten(0, 1)[:, None])
        blocks = describe_blocks(x, self.taps)
        predicted = self(blocks.features, blocks.brightness, opponent)
        bands, curve, place = (part[:, :channels].clamp(max=30).exp() for part in predicted[:3])

        # The factors are scaled so that the image's mean noise variance is that of `scales`.
        place_mean = plane_mean(place)
        place = place / place_mean
        block_curve = curve @ knot_weights(blocks.brightness.flatten(1)).mT
        block_place = place.repeat_interleave(2, -2).repeat_interleave(2, -1).flatten(2)
        curve_mean = (block_curve * block_place).mean(-1, keepdim=True)
        extremes = blocks.extremes[:, None]
        level = (blocks.level * place_mean)[..., 0] * curve_mean * extremes.diff().sign()
        scales = bands.mean(-1)
        unbounded = torch.stack([extremes[..., 0] - torch.inf, extremes[..., 1] + torch.inf], -1)
        # The network detects clipping. The fraction of pixels at each extreme shows at which end.
        is_saturated = blocks.at_extremes[:, None] > 0.001
        # The tone-curve correction also removes clipping bias, so only the more likely is applied.
        clipped = predicted.clipping > predicted.toning.clamp(min=0)
        toning = (3 * (predicted.toning - _TONE_CURVE_LOG_ODDS)).sigmoid() * ~clipped
        toning = toning * (toning > 0.01)  # Then the correction can be skipped.
        clipping = torch.where(is_saturated & clipped[:, None, None], extremes, unbounded)

        profile = NoiseProfile(
            safe_sqrt(scales * level),
            (curve / safe_divisor(curve_mean)).sqrt(),
            blocks.darkest,
            blocks.brightest,
            opponent,
            (bands / safe_divisor(scales)[..., None]).sqrt(),
            place.sqrt(),
            clipping,
            toning[:, None],
        )
        return profile, blocks, predicted.clean


def _of_both_parts(profile: NoiseProfile, check: CrossCheck) -> tuple[NoiseProfile, CrossCheck]:
    """The parts of a complex image have the same noise, which does not depend on their values."""

    def joined(values: Tensor) -> Tensor:
        is_flag = values.dtype == torch.bool
        return torch.logical_or(*values.chunk(2, 1)) if is_flag else rms_of_parts(values)

    profile = map_tensors(joined, profile)
    shapes = {"orientation": profile.orientation, "place": profile.place}
    return with_fields(plain_profile(profile.scales, False), **shapes), map_tensors(joined, check)


def _per_image(record: Any, count: int) -> Any:
    return map_tensors(lambda values: values.reshape(count, -1, *values.shape[2:]), record)


class HasEstimator(Configurable):
    """A module with an `estimator`, which is not pickled because each release ships its own."""

    estimator: NoiseEstimator

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state["_modules"] = {k: v for k, v in state["_modules"].items() if k != "estimator"}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        like = next(iter(self.settings.values())).start
        self.estimator = NoiseEstimator().to(like)
