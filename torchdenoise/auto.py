"""The denoiser with nothing to choose."""

from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .backend.records import changed
from .backend.seam import full_precision
from .base import ImageModule, Learnable
from .core.groups import in_groups
from .core.planes import by_slice
from .core.settings import overridable
from .core.tiles import Tile, in_tiles, whole
from .denoisers.learned_shrinkage import LearnedShrinkage
from .inputs.arguments import Numbers
from .inputs.images import as_float, from_batch, with_pixels
from .inputs.manual import with_shared_arguments
from .noise.clipping import unclipped
from .noise.estimate import white_sigma
from .noise.estimator import HasEstimator, NoiseEstimator, sample
from .noise.profile import NoiseProfile, noise_on
from .noise.spikes import SPIKES_HALO, Spikeless, without_spikes
from .noise.toning import TONING_HALO, untoned
from .ops.axes import Sides
from .tunable import Tunable


class Measured(NamedTuple):
    """Of whole images: σ or a profile, and the level of white noise, by which spikes are told."""

    noise: Any
    white: Tensor

    def on(self, tile: Tile) -> "Measured":
        return Measured(noise_on(tile, self.noise), tile.of(self.white))


@with_shared_arguments
class AutoDenoiser(HasEstimator, ImageModule):
    """Measures the noise's profile with a small network, and removes it with `LearnedShrinkage`.

    Given a σ, it takes the noise to be white. Lone pixels far beyond the noise, such as hot ones,
    come back as they were, and do not affect the others. In a volume, the noise of each slice is
    measured.

    Args:
        strength: A factor on the noise level: 0 changes nothing, and above 1 smooths more.
        sigma: The standard deviation of white noise, in the image's units and in any form that the
            other modules take. None has the noise's profile measured.

    Learnable: `strength`, and `sigma` if given.

    Examples:
        >>> import torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.linspace(0, 1, 64).expand(3, 64, 64), 0.1)
        >>> result = td.AutoDenoiser(strength=0.8)(noisy)  # keeps a little grain
        >>> profile = td.AutoDenoiser().noise_profile(noisy)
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
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(spatial_dims)
        self.shrinkage = LearnedShrinkage(spatial_dims=spatial_dims)
        self.color = color
        self.estimator = NoiseEstimator()
        settings = [Tunable("strength", strength, (), zero=True)]
        if sigma is None:
            self.sigma = None
        else:
            settings.append(Tunable("sigma", sigma, zero=True))
        self._register(learnable, *settings)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["_modules"].pop("basis", None)  # Release 0.1.0 kept the estimator's filters there.
        super().__setstate__(state)

    def _checked(self, name: str, value: Any) -> Any:
        if name == "color":
            self.shrinkage.color = value
        return super()._checked(name, value)

    @torch.no_grad()
    def noise_profile(self, x: Tensor) -> NoiseProfile:
        """The noise measured in `x`, which any wavelet denoiser takes as its `sigma`."""
        batch = with_pixels(x, self._spatial_ndim)
        with full_precision(batch.device.type):
            return self._measure(batch, None).noise

    @overridable
    def halo(self) -> Sides:
        return self._halo_for(3)

    @overridable
    def grid(self) -> Sides:
        return self.shrinkage.grid

    def _halo_for(self, channels: int) -> Sides:
        return self.shrinkage._halo_for(channels, SPIKES_HALO + TONING_HALO)

    def _process(self, x: Tensor, sigma: Any) -> Tensor:
        def run(x: Tensor, noise: Any) -> Tensor:
            return self._apply_in_tiles(x, self._measure(x.detach(), noise))

        return in_groups(run, x, sigma, singly=len(self._layout(x)) > 1)

    def _layout(self, x: Tensor) -> list[Tile]:
        """The steps for a volume each work in pieces of their own."""
        return self.shrinkage._layout(x, self.halo) if x.ndim == 4 else whole(x.shape[2:])

    def _apply_in_tiles(self, x: Tensor, measured: Measured) -> Tensor:
        if len(layout := self._layout(x)) == 1:
            return self._apply_to(x, measured)
        return in_tiles(lambda tile: self._apply_to(tile.of(x), measured.on(tile)), layout)

    def _measure(self, x: Tensor, noise: Any) -> Measured:
        def each(part: Tensor) -> Measured:
            part = as_float(sample(part))
            white, opponent = white_sigma(part), self.shrinkage._mixes_channels(part)
            if noise is not None:
                return Measured(None, white)
            return Measured(self.estimator.profile(without_spikes(part, white)[0], opponent), white)

        found = by_slice(each, x)
        return found if noise is None else Measured(noise, found.white)

    def _apply_to(self, x: Tensor, measured: Measured) -> Tensor:
        noise, strength = measured.noise, self.setting("strength", measured.white)
        if isinstance(noise, NoiseProfile):
            noise = changed(noise, curve=noise.curve * strength)
        else:
            noise = noise * strength
        profile = noise if isinstance(noise, NoiseProfile) else None
        smooth = by_slice(_smooth, x, measured.white, profile)
        return by_slice(_finished, x, smooth, self.shrinkage(smooth.pixels, noise), profile)


def _smooth(x: Tensor, white: Tensor, profile: NoiseProfile | None) -> Spikeless:
    x = as_float(x)
    if profile is None:
        return without_spikes(x, white)
    # A few photons on a dark ground raise the brightness, and so the noise, where they fall.
    return without_spikes(x, white.maximum(profile.pixel_variance(x.detach()).sqrt()))


def _finished(x: Tensor, smooth: Spikeless, means: Tensor, profile: NoiseProfile | None) -> Tensor:
    if profile is not None:
        variance = profile.pixel_variance(means.detach())
        means = unclipped(untoned(means, smooth.pixels, variance, profile), variance, profile)
    return from_batch(torch.where(smooth.spikes, as_float(x), means), x)


def __getattr__(name: str) -> Any:
    """`denoise` was here in release 0.1.0, and pickles of it say so."""
    if name != "denoise":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("torchdenoise").denoise
