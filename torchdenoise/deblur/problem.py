"""What a deblurrer is given to solve, and how a frame is completed to make it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.records import changed
from ..core.tiles import Tile
from ..noise.profile import NoiseProfile, noise_on
from ..ops.borders import corner
from ..ops.color import conversions
from ..ops.geometry import Size
from ..ops.guarded import nonzero
from .fourier import filtered, laplacian, power, regularised_inverse, transfer_function
from .margins import bridged, likeliest_change, margins_for, padded
from .scene import Scene
from .spectrum import PowerLaw
from .unseen import Frame, either

_LEVEL_STEP, _LEVELS = 8.0, (-2, -1, 0, 1)  # The noise levels that get a filter each, as powers.


class Problem(NamedTuple):
    """What a `Deblurrer` is given to solve.

    Attributes:
        y: `(N, C, H, W)` channels of mean 0 that are, or have been extended to be, circularly
            blurred. Missing and clipped pixels hold their likeliest values.
        blur: The PSF's spectrum, as `torch.fft.rfft2` gives that of `y`.
        sigma: `(N, C, 1, 1)`, or what broadcasts to it: the white noise that would do about as
            much harm as the real noise.
        fit_law: Fits a power law to the sharp image's spectrum, which `law` is short for.
        size: That of the part of `y` that was observed.
        opponent: Whether the channels are luminance and chroma.
        misfit: From a prediction of `y`, what was observed less that; 0 where nothing was.
        noise_map: Factors on σ² at each pixel of `y`. None is 1.
        trend: With a noise map, the mean or plane that was taken from the channels to make `y`.
        power: The mean square of the whole image's channels, if `y` is only a tile.
    """

    y: Tensor
    blur: Tensor
    sigma: Tensor
    fit_law: Callable[[], PowerLaw]
    size: Size
    opponent: bool
    misfit: Any = None
    noise_map: Tensor | None = None
    trend: Tensor | None = None
    power: Tensor | None = None

    @property
    def law(self) -> PowerLaw:
        return self.fit_law()

    def noise_to_signal(self) -> Tensor:
        """The ratio of their powers at each frequency."""
        return self.law.noise_to_signal(laplacian(self.y))

    def wiener_filter(self, regularization: Tensor | float = 1.0) -> Tensor:
        """The spectrum of the Wiener filter for `regularization` times the noise power."""
        return regularised_inverse(self.blur, regularization * self.noise_to_signal())

    def deconvolved(self, y: Tensor, penalty: Tensor) -> Tensor:
        """`y` through H*/(|H|² + penalty), with the penalty scaled by the noise map."""
        if self.noise_map is None:
            return filtered(y, regularised_inverse(self.blur, penalty))
        # A filter is the same everywhere, so each pixel blends those for the nearest two levels.
        nearby = filtered(self.noise_map, power(self.blur)).clamp(min=_LEVEL_STEP ** _LEVELS[0])
        place = (nearby.log() / math.log(_LEVEL_STEP)).clamp(max=_LEVELS[-1])
        result = torch.zeros_like(y)
        for level in _LEVELS:
            part = filtered(y, regularised_inverse(self.blur, penalty * _LEVEL_STEP**level))
            result = result.addcmul((1 - (place - level).abs()).clamp(min=0), part)
        return result


def removed_by(
    deconvolve: Callable[[Problem], Tensor], frame: Frame, scene: Scene, tile: Tile
) -> Tensor:
    """The blur and noise that a method finds in the channels of a tile's `frame`."""
    channels = scene.blur.channels(frame.pixels)
    x, added = scene.blur.levelled(channels)
    margins = [0] * (x.ndim - 2) if scene.blur.periodic else margins_for(x, scene.blur.psf)
    problem, noise = _completed(x, margins, frame, scene), noise_on(tile, scene.noise)
    noise = noise.sigma_map(channels.detach()) if isinstance(noise, NoiseProfile) else noise
    if max(noise.shape[2:]) > 1:
        ratio = torch.where(scene.deviation == 0, 1.0, noise / nonzero(scene.deviation))
        noise_map = bridged(ratio.square().expand_as(x), margins)
        problem = changed(problem, noise_map=noise_map, trend=bridged(channels - x, margins))
    if problem.size != tile.size:
        problem = changed(problem, power=scene.seen().power)
    return x + added - corner(deconvolve(problem), problem.size)


def _completed(x: Tensor, margins: list[int], frame: Frame, scene: Scene) -> Problem:
    """For levelled channels `x`, with all that was not observed at its likeliest."""
    (psf, periodic, opponent), size = scene.blur, tuple(x.shape[2:])
    y, unseen = bridged(x, margins), either(frame.missing, frame.clipped)
    blur, (to_channels, to_pixels) = transfer_function(psf, y), conversions(opponent)

    def guessing() -> PowerLaw:
        """A guess's error acts as a little noise, even where there is none."""
        return changed(scene.law(), noise_ratio=scene.law().noise_ratio + 1e-4)

    if not periodic:
        margin = padded(x.new_zeros(size), margins, 1.0)
        y = y + likeliest_change(y, margin, blur, guessing().noise_to_signal(laplacian(y)))
    if unseen is not None:
        # Red, green and blue each clip on their own, and have much the spectrum of luminance.
        penalty = guessing().noise_to_signal(laplacian(y))[:, : 1 if opponent else None]
        change = likeliest_change(to_pixels(y), padded(unseen.to(x.dtype), margins), blur, penalty)
        if frame.clipped is not None:
            change = torch.where(padded(frame.clipped, margins), change.relu(), change)
        y = y + to_channels(change)

    def misfit(predicted: Tensor) -> Tensor:
        found = x - corner(predicted, size)
        found = found if unseen is None else to_channels(frame.trusted(to_pixels(found)))
        return padded(found, margins)

    return Problem(
        y, blur, scene.sigma, scene.law if periodic else guessing, size, opponent, misfit
    )
