"""Fourier-wavelet regularised deconvolution, of Neelamani, Choi and Baraniuk (2004)."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..backend.dispatch import pointwise
from ..backend.tables import table
from ..core.settings import Learnable
from ..inputs.arguments import Numbers
from ..inputs.docstrings import with_shared_arguments
from ..ops.axes import over_space, spatial_axes
from ..ops.filterbank import analyse
from ..ops.geometry import Size, Taps
from ..ops.guarded import positive, safe_sqrt
from ..ops.shrinkage import threshold_residual
from ..ops.statistics import channel_power
from ..tunable import Tunable
from ..wavelets import SWT, HasBasis
from .common.deblurrer import Deblurrer
from .common.fourier import filtered, power
from .common.problem import Problem

_FEEDBACK_REGULARIZATION = 6.0  # The misfit is mostly noise.
_USUAL_LEVELS = {2: 4, 3: 3}


def band_variances(swt: SWT, passed: Tensor, sigma: Tensor, size: Size) -> Sequence[Tensor]:
    """By level, the variance in each band of white noise after a filter of power `passed`."""
    key = swt.filters.analysis, len(swt._banks(size))
    bands = (passed @ table(passed, _powers, *key, size[-1], True).flatten(1)).unflatten(
        -1, (-1, 2)
    )
    for side in size[-2::-1]:
        powers = table(passed, _powers, *key, side, False)
        bands = (bands[..., None] * powers[:, :, None]).sum(-4).flatten(-2)
    return [
        own * (sigma * sigma)[:, :, None] for own in over_space(bands[..., 1:], len(size)).unbind(2)
    ]


def _powers(taps: Taps, levels: int, side: int, halved: bool) -> np.ndarray:
    """`(frequencies, levels, low or high)` each frequency's share in the bands along one axis."""
    counts = np.arange(side // 2 + 1 if halved else side).astype(np.float64)
    low, found = np.where(2 * counts % side == 0, 1.0, 1.0 + halved) / np.float64(side), []
    for level in range(levels):
        angles = counts[:, None] * np.arange(len(taps[0])) * (2 * math.pi * 2**level / side)
        parts = [wave(angles) @ np.array(taps, np.float64).T for wave in (np.cos, np.sin)]
        found.append(low[:, None] * (parts[0] ** 2 + parts[1] ** 2))
        low = found[-1][:, 0]
    return np.stack(found, 1)


def _shrunk(
    swt: SWT, rule: Callable[..., Tensor], terms: Sequence[Sequence[Tensor]], *images: Tensor
) -> Tensor:
    """The first image, less what `rule` removes given each image's bands and the level's terms."""
    lows, size, removed = images, tuple(images[0].shape[2:]), []
    for bank, own in zip(swt._banks(size), terms, strict=True):
        lows, highs = zip(*[analyse(low, bank) for low in lows], strict=True)
        removed.append(rule(*highs, *own))
    return images[0] - swt.inverse(torch.zeros_like(lows[0]), removed, size)


def _beneath(high: Tensor, noise: Tensor, multiple: Tensor) -> Tensor:
    return threshold_residual(high, multiple * safe_sqrt(noise), "garrote")


@pointwise
def _noise_in(high: Tensor, guess: Tensor, noise: Tensor) -> Tensor:
    return high * (noise / positive(guess * guess + noise))


@with_shared_arguments
class ForWaRD(Deblurrer, HasBasis):
    """A lightly regularised inverse filter, then wavelet shrinkage of the noise that it leaves.

    A pilot estimate is thresholded at `threshold` times each band's noise in one undecimated
    basis. Its coefficients p in a second basis give the Wiener gains p²/(p² + noise variance).
    Last, a strongly regularised Wiener filter brings back what the result leaves unexplained.

    Args:
        regularization: The share of the Wiener filter's regularisation that the inverse keeps.
        threshold: The pilot's threshold, in units of each band's noise.
        feedback: The weight of that last step; 0 gives the method as published. A module that was
            stored without it opens with 0.
        wavelet: The second basis: any discrete wavelet of PyWavelets.
        pilot_wavelet: The first, likewise.
        levels: The most scales to use; by default 4, and for volumes 3.
        caution: Another name for `regularization`.

    Learnable: `sigma`, `regularization`, `threshold`, `feedback`.

    References:
        Neelamani, Choi and Baraniuk (2004).

    Examples:
        >>> import torch, torchdenoise as td
        >>> psf = td.psf.disk(2)
        >>> blurred = td.add_noise(td.psf.blur(torch.ones(48, 48).tril(), psf), 0.01)
        >>> sharp = td.ForWaRD(psf)(blurred)
    """

    _stored_as: ClassVar = {"regularization": "caution"}

    def __init__(
        self,
        psf: Numbers,
        *,
        regularization: Numbers = 0.4,
        threshold: Numbers = 2.4,
        feedback: Numbers = 1.0,
        wavelet: str = "db2",
        pilot_wavelet: str = "haar",
        levels: int | None = None,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
        caution: Numbers | None = None,
    ) -> None:
        share = regularization if caution is None else caution
        settings = (
            Tunable("regularization", share, ()),
            Tunable("threshold", threshold, ()),
            Tunable("feedback", feedback, (), zero=True),
        )
        super().__init__(psf, border, sigma, color, learnable, *settings, spatial_dims=spatial_dims)
        levels = _USUAL_LEVELS[spatial_dims] if levels is None else levels
        self.basis = SWT(wavelet, levels, "periodization", spatial_dims=spatial_dims)
        self.pilot_basis = SWT(pilot_wavelet, levels, "periodization", spatial_dims=spatial_dims)

    @property
    def pilot_wavelet(self) -> str:
        return self.pilot_basis.wavelet

    def deconvolve(self, problem: Problem) -> Tensor:
        size, axes = tuple(problem.y.shape[2:]), spatial_axes(problem.y)
        inverse = problem.wiener_filter(self.setting("regularization", problem.y))
        rough, passed, sigma = filtered(problem.y, inverse), power(inverse), problem.sigma
        if problem.noise_map is not None:  # The inverse spreads each pixel's noise about.
            response = torch.fft.irfftn(inverse, size, axes)
            shares = response.square() / positive(channel_power(response))
            spread = torch.fft.rfftn(shares, dim=axes, norm="forward")
            sigma = sigma * safe_sqrt(filtered(problem.noise_map, spread))

        noises = band_variances(self.pilot_basis, passed, sigma, size)
        multiple = self.setting("threshold", rough)
        pilot = _shrunk(self.pilot_basis, _beneath, [(noise, multiple) for noise in noises], rough)
        noises = band_variances(self.basis, passed, sigma, size)
        x = _shrunk(self.basis, _noise_in, [(noise,) for noise in noises], rough, pilot)

        misfit = problem.misfit(filtered(x, problem.blur))
        lost = problem.deconvolved(misfit, _FEEDBACK_REGULARIZATION * problem.noise_to_signal())
        return x + self.setting("feedback", x) * lost
