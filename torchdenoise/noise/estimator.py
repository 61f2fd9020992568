"""Measuring a noise profile with the fitted network."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..core.settings import Configurable
from ..core.weights import freeze, load_weights
from ..ops.borders import pad_to_multiple
from ..ops.guarded import safe_divisor, safe_sqrt
from ..ops.statistics import plane_mean
from ..wavelets.filters import filters_of
from .features import BLOCK, describe_blocks
from .network import NoiseNetworks, knot_weights
from .profile import WAVELET, NoiseProfile

FILE = Path(__file__).with_name("estimator.safetensors")
_GRID = 2 * BLOCK
# Odds of one in twenty: to allow for a tone curve that is not there costs next to nothing.
_LEAST_TONING = -3.0


class NoiseEstimator(NoiseNetworks):
    """The networks with their shipped parameters, which are no part of a `state_dict`."""

    def __init__(self) -> None:
        super().__init__()
        self.taps = filters_of(WAVELET).analysis
        freeze(self, persistent=False)
        load_weights(self, FILE)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        # The module may have been made on the meta device, to be filled from a state.
        super()._load_from_state_dict(*arguments)
        if self.grey.first.affine.is_meta:
            self.to_empty(device="cpu")
        load_weights(self, FILE)

    def profile(self, x: Tensor, opponent: bool) -> NoiseProfile:
        """Of float `(N, C, H, W)` images, which are red, green and blue if `opponent`."""
        count, channels = x.shape[0], 3 if opponent else 1
        for dim in (-2, -1):
            x = x.narrow(dim, 0, x.shape[dim] // _GRID * _GRID or x.shape[dim])
        x = pad_to_multiple(x if opponent else x.flatten(0, 1)[:, None], (_GRID, _GRID))
        blocks = describe_blocks(x, self.taps)
        reading = self(blocks.features, blocks.brightness, opponent)
        bands, curve, place = (part[:, :channels].clamp(max=30).exp() for part in reading[:3])

        # The factors are scaled so that the image's mean noise variance is that of `scales`.
        over_place = plane_mean(place)
        place = place / over_place
        by_block = curve @ knot_weights(blocks.brightness.flatten(1)).mT
        in_blocks = place.repeat_interleave(2, -2).repeat_interleave(2, -1).flatten(2)
        over_curve = (by_block * in_blocks).mean(-1, keepdim=True)
        ends = blocks.extremes[:, None]
        level = (blocks.level * over_place)[..., 0] * over_curve * ends.diff().sign()
        scales = bands.mean(-1)
        beyond = torch.stack([ends[..., 0] - torch.inf, ends[..., 1] + torch.inf], -1)
        # The network tells whether noise was clipped, and the pile of pixels at which end.
        piled = blocks.at_extremes[:, None] > 0.001
        # The median mends the bias of clipping as well, so only the likelier one is corrected.
        clipped = reading.clipping > reading.toning.clamp(min=0)
        toning = (3 * (reading.toning - _LEAST_TONING)).sigmoid() * ~clipped
        clipping = torch.where(piled & clipped[:, None, None], ends, beyond)

        def by_image(values: Tensor) -> Tensor:
            return values.reshape(count, -1, *values.shape[2:])

        return NoiseProfile(
            by_image(safe_sqrt(scales * level)),
            by_image((curve / safe_divisor(over_curve)).sqrt()),
            by_image(blocks.darkest),
            by_image(blocks.brightest),
            opponent,
            by_image((bands / safe_divisor(scales)[..., None]).sqrt()),
            by_image(place.sqrt()),
            by_image(clipping),
            by_image(toning[:, None]),
        )


class HasEstimator(Configurable):
    """A module with an `estimator`. It is left out of pickles, as every release brings its own."""

    estimator: NoiseEstimator

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state["_modules"] = {k: v for k, v in state["_modules"].items() if k != "estimator"}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        like = next(iter(self.settings.values())).start
        self.estimator = NoiseEstimator().to(like)
