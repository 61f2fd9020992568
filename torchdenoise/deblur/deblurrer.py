"""The base of the deblurrers."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..backend.records import changed
from ..backend.seam import full_precision
from ..base import Denoiser, Learnable
from ..core.former import hook
from ..core.groups import in_groups
from ..core.planes import mapped
from ..core.tiles import Tile, asked_tiling, in_tiles
from ..inputs.arguments import Numbers, choice
from ..inputs.images import from_batch, with_pixels
from ..inputs.manual import with_shared_arguments
from ..noise.estimator import HasEstimator, NoiseEstimator, sample
from ..noise.profile import NoiseProfile
from ..ops.axes import Sides
from ..ops.channels import take_away
from ..ops.color import BASIS, opponent_sigma
from ..ops.guarded import root
from ..tunable import Tunable
from .counts import with_sharp_glare
from .fourier import checked_psf, psf_for, trimmed
from .noise import measured_profile
from .problem import Problem, removed_by
from .scene import Blur, Scene, once, scene_of
from .spectrum import Periodogram
from .unseen import Frame, Recording, recording_of

_MOST_SLICES = 32


@with_shared_arguments
class Deblurrer(HasEstimator, Denoiser):
    """The base of the deblurrers. It deals with noise, colour, and all that was not observed.

    A subclass writes `deconvolve`. Without `sigma`, the noise's profile is measured as by
    `AutoDenoiser`, and with the help of the PSF. NaN and infinities come back as they were, and do
    not affect their neighbours.

    Args:
        sigma: The noise's standard deviation, in the image's units and in any form that a
            `Denoiser` takes. None has the noise's profile measured.

    Examples:
        >>> import torch, torchdenoise as td
        >>> class Bold(td.Deblurrer):
        ...     def deconvolve(self, problem):
        ...         spectrum = torch.fft.rfft2(problem.y) * problem.wiener_filter(0.5)
        ...         return torch.fft.irfft2(spectrum, problem.y.shape[-2:])
        >>> sharp = Bold(td.psf.disk(2))(torch.rand(3, 40, 40))
    """

    psf: Tensor
    _group = 2**18
    _takes_profile = True

    def __init__(
        self,
        psf: Numbers,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        *settings: Tunable,
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(sigma, color, learnable, *settings, spatial_dims=spatial_dims)
        self.border, self.estimator = border, NoiseEstimator()
        psf = checked_psf(psf, spatial_dims)
        if isinstance(psf, nn.Parameter):
            self.register_parameter("psf", psf)
        else:
            self.register_buffer("psf", psf)

    def _checked(self, name: str, value: Any) -> Any:
        if name == "border":
            return choice(name, value, ("unknown", "periodic"))
        if name == "psf":
            psf = checked_psf(value, self._spatial_ndim)
            return psf if isinstance(value, Tensor) else psf.to(self.psf)
        return super()._checked(name, value)

    def deconvolve(self, problem: Problem) -> Tensor:
        """The sharp channels, of the shape of `problem.y`."""
        raise NotImplementedError(f"{type(self).__name__} must define deconvolve(problem)")

    def _mixes_channels(self, x: Tensor) -> bool:
        # Channels that are blurred differently cannot be mixed.
        is_shared = (
            self.psf.ndim == self._spatial_ndim or self.psf.shape[-1 - self._spatial_ndim] == 1
        )
        return super()._mixes_channels(x) and is_shared

    @property
    def halo(self) -> Sides | None:
        """Every pixel has a say in every other, but from further than this next to none."""
        if "halo" in vars(self) or self.border == "periodic":
            return vars(self).get("halo")
        sides = trimmed(self.psf, self._spatial_ndim).shape[-self._spatial_ndim :]
        return 32 + 2 * max(sides) if len(sides) == 2 else tuple([8 + side for side in sides])

    @halo.setter
    def halo(self, value: Sides | None) -> None:
        vars(self)["halo"] = value

    @torch.no_grad()
    def noise_profile(self, x: Tensor) -> NoiseProfile:
        """The noise measured in `x` with the help of the PSF, which can be passed as `sigma`."""
        batch = with_pixels(x, self._spatial_ndim)
        with full_precision(batch.device.type):
            recording = self._recording(batch, psf_for(self.psf, batch))
            blur = self._blur(recording, self._mixes_channels(batch))
            return self._profile(recording, blur, lambda: blur.periodogram(recording))

    def _blur(self, recording: Recording, opponent: bool) -> Blur:
        return Blur(recording.psf, self.border == "periodic", opponent)

    def _profile(
        self, recording: Recording, blur: Blur, seen: Callable[[], Periodogram]
    ) -> NoiseProfile:
        part, psf = recording.frame(sample).with_flat_holes().detach(), blur.psf.detach()
        if part.ndim == 4:
            return measured_profile(part, self.estimator, blur.opponent, seen(), psf)
        # A volume has one profile, read off some of its slices, laid end to end. None of them holds
        # more than the sum of the PSF's slices lets through.
        step = -(-part.shape[2] // max(2, min(_MOST_SLICES, 2**22 // math.prod(part.shape[3:]))))
        part, psf = part[:, :, step // 2 :: step], psf.sum(2)
        in_slices = changed(blur, psf=psf).periodogram_of_slices(part)
        profile = measured_profile(
            part.flatten(2, 3), self.estimator, blur.opponent, in_slices, psf
        )
        return mapped(lambda values: values[:, :, None], changed(profile, place=None))

    def _recording(self, x: Tensor, psf: Tensor) -> Recording:
        return recording_of(x, psf)

    def _process(self, x: Tensor, sigma: Any) -> Tensor:
        layout = self._layout(x, self.halo if asked_tiling() else None)

        def run(x: Tensor, sigma: Any, psf: Tensor) -> Tensor:
            recording = self._recording(x, psf)
            if len(layout) == 1:
                recording = changed(recording, whole=recording.frame())
            deblurred = self._plan(recording, sigma, layout)

            def finished(tile: Tile) -> Tensor:
                frame, part = recording.frame(tile.of), tile.of(x)
                result = with_sharp_glare(deblurred(frame, tile), frame, psf, self.border)
                result, missing = (
                    from_batch(recording.limited(result), part),
                    tile.of(recording.missing),
                )
                return result if missing is None else torch.where(missing, part, result)

            return in_tiles(finished, layout)

        psf = psf_for(self.psf, x)
        return in_groups(run, x, sigma, psf, most=self._group, singly=len(layout) > 1)

    def _plan(
        self, recording: Recording, sigma: Any, layout: list[Tile]
    ) -> Callable[[Frame, Tile], Tensor]:
        """Measure what the method needs of whole images, and return what deblurs a tile."""
        scene = self._scene(recording, sigma)

        def deblurred(frame: Frame, tile: Tile) -> Tensor:
            removed = removed_by(hook(self, "deconvolve"), frame, scene, tile)
            return take_away(frame.pixels, removed, BASIS if scene.blur.opponent else None)

        return deblurred

    def _scene(self, recording: Recording, sigma: Any) -> Scene:
        opponent = self._mixes_channels(recording.x)
        if isinstance(sigma, NoiseProfile):
            if sigma.opponent and not opponent:  # Only its map carries over to the channels.
                pixels = recording.frame().pixels.detach()
                sigma = self._as_estimate(root(sigma.pixel_variance(pixels)))
            else:
                opponent = sigma.opponent
        blur = self._blur(recording, opponent)
        seen = once(lambda: blur.periodogram(recording))
        if isinstance(sigma, Tensor):
            return scene_of(blur, opponent_sigma(sigma) if opponent else sigma, seen)
        profile = self._profile(recording, blur, seen) if sigma is None else sigma
        return scene_of(blur, changed(profile, scales=self._as_estimate(profile.scales)), seen)
