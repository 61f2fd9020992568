"""The denoiser with nothing to choose."""

from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from .backend.records import changed
from .backend.seam import full_precision
from .base import ImageModule, Learnable
from .core.groups import in_groups
from .core.tiles import Tile, in_tiles
from .denoisers.learned_shrinkage import LearnedShrinkage
from .inputs.arguments import Numbers
from .inputs.images import as_float, from_batch, with_pixels
from .noise.clipping import unclipped
from .noise.estimate import white_sigma
from .noise.estimator import HasEstimator, NoiseEstimator, sample
from .noise.profile import NoiseProfile, noise_on
from .noise.spikes import SPIKES_HALO, without_spikes
from .noise.toning import TONING_HALO, untoned
from .tunable import Tunable


class AutoDenoiser(HasEstimator, ImageModule):
    """Measures the noise's profile with a small network, and removes it with `LearnedShrinkage`.

    Given a σ, it takes the noise to be white. Lone pixels far beyond the noise, such as hot ones,
    come back as they were, and do not affect the others.

    Args:
        strength: A factor on the noise level: 0 changes nothing, and above 1 smooths more.

    Learnable: `strength`, and `sigma` if given.

    >>> noisy = 0.5 + 0.1 * torch.randn(3, 64, 64)
    >>> bool(AutoDenoiser()(noisy).std() < 0.02)
    True
    """

    sigma: Any
    _takes_profile = True

    def __init__(
        self,
        strength: Numbers = 1.0,
        *,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
    ) -> None:
        super().__init__()
        self.shrinkage = LearnedShrinkage()
        self.color = color
        self.estimator = NoiseEstimator()
        settings = [Tunable("strength", strength, (), zero=True)]
        if sigma is None:
            self.sigma = None
        else:
            settings.append(Tunable("sigma", sigma, zero=True))
        self._register(learnable, *settings)

    def _checked(self, name: str, value: Any) -> Any:
        if name == "color":
            self.shrinkage.color = value
        return super()._checked(name, value)

    @torch.no_grad()
    def noise_profile(self, x: Tensor) -> NoiseProfile:
        """The noise measured in `x`, which any wavelet denoiser takes as its `sigma`."""
        batch = with_pixels(x)
        with full_precision(batch.device.type):
            return self._profile(*_sampled(batch))

    def _profile(self, x: Tensor, white: Tensor) -> NoiseProfile:
        opponent = self.shrinkage._mixes_channels(x)
        return self.estimator.profile(without_spikes(x, white)[0], opponent)

    @property
    def halo(self) -> int:
        return self.shrinkage.halo + SPIKES_HALO + TONING_HALO

    def _process(self, x: Tensor, sigma: Any) -> Tensor:
        layout = self.shrinkage._layout(x, self.halo)

        def run(x: Tensor, noise: Any) -> Tensor:
            part, white = _sampled(x.detach())
            noise = self._profile(part, white) if noise is None else noise
            strength = self.setting("strength", white)
            if isinstance(noise, NoiseProfile):
                noise = changed(noise, curve=noise.curve * strength)
            else:
                noise = noise * strength

            def denoised(tile: Tile) -> Tensor:
                own = noise_on(tile, noise) if len(layout) > 1 else noise
                return from_batch(self._denoised(as_float(tile.of(x)), own, white), tile.of(x))

            return in_tiles(denoised, layout)

        return in_groups(run, x, sigma, singly=len(layout) > 1)

    def _denoised(self, x: Tensor, noise: Tensor | NoiseProfile, white: Tensor) -> Tensor:
        if not isinstance(noise, NoiseProfile):
            smooth, spikes = without_spikes(x, white)
            return torch.where(spikes, x, self.shrinkage(smooth, noise))
        # A few photons on a dark ground raise the brightness, and so the noise, where they fall.
        smooth, spikes = without_spikes(x, white.maximum(noise.pixel_variance(x.detach()).sqrt()))
        means = self.shrinkage(smooth, noise)
        variance = noise.pixel_variance(means.detach())
        medians = untoned(means, smooth, variance, noise)
        return torch.where(spikes, x, unclipped(medians, variance, noise))


def _sampled(x: Tensor) -> tuple[Tensor, Tensor]:
    """What is measured of the images, as floats, and the level of its white noise."""
    part = as_float(sample(x))
    return part, white_sigma(part)


def __getattr__(name: str) -> Any:
    """`denoise` was here in release 0.1.0, and pickles of it say so."""
    if name != "denoise":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("torchdenoise").denoise
