"""Fourier-wavelet regularised deconvolution, of Neelamani, Choi and Baraniuk (2004)."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from ..base import Learnable
from ..inputs.arguments import Numbers
from ..ops.axes import spatial_axes
from ..ops.guarded import positive, root
from ..ops.shrinkage import thresholded_away
from ..ops.statistics import channel_power, plane_power
from ..tunable import Tunable
from ..wavelets import SWT, HasBasis
from .deblurrer import Deblurrer, Problem
from .fourier import filtered

_FEEDBACK_REGULARIZATION = 6.0  # The misfit is mostly noise.
_USUAL_LEVELS = {2: 4, 3: 3}


def band_variances(swt: SWT, impulse_response: Tensor, sigma: Tensor) -> list[Tensor]:
    """The variance in each band of white noise that has passed through a filter."""
    noise = (sigma * sigma * math.prod(impulse_response.shape[2:]))[:, :, None]
    return [plane_power(bands, swt.spatial_dims) * noise for bands in swt(impulse_response)[1]]


class ForWaRD(Deblurrer, HasBasis):
    """A lightly regularised inverse filter, then wavelet shrinkage of the noise that it leaves.

    A pilot estimate is thresholded at `threshold` times each band's noise in one undecimated
    basis. Its coefficients p in a second basis give the Wiener gains p²/(p² + noise variance).
    Last, a strongly regularised Wiener filter brings back what the result leaves unexplained.

    Args:
        regularization: The share of the Wiener filter's regularisation that the inverse keeps.
        feedback: The weight of that last step; 0 gives the method as published.
        levels: By default 4, and for volumes 3.
        caution: Another name for `regularization`.

    Learnable: `sigma`, `regularization`, `threshold`, `feedback`.

    >>> import torch, torchdenoise as td
    >>> sharp = torch.eye(4).repeat_interleave(12, 0).repeat_interleave(12, 1)
    >>> blurred = td.add_noise(td.psf.blur(sharp, td.psf.disk(2)), 0.005, seed=0)
    >>> restored = ForWaRD(td.psf.disk(2))(blurred)
    >>> bool(td.psnr(restored, sharp) > td.psnr(blurred, sharp) + 3)
    True
    """

    _stored_as: ClassVar = {"regularization": "caution"}
    _added = ("feedback",)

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
        rough, response = filtered(problem.y, inverse), torch.fft.irfftn(inverse, size, axes)
        sigma = problem.sigma
        if problem.noise_map is not None:  # The inverse spreads each pixel's noise about.
            shares = response.square() / positive(channel_power(response))
            spread = torch.fft.rfftn(shares, dim=axes, norm="forward")
            sigma = sigma * root(filtered(problem.noise_map, spread))

        low, highs = self.pilot_basis(rough)
        multiple = self.setting("threshold", rough)
        noises = band_variances(self.pilot_basis, response, sigma)
        removed = [
            thresholded_away(high, multiple * root(noise), "garrote")
            for high, noise in zip(highs, noises, strict=True)
        ]
        pilot = rough - self.pilot_basis.inverse(torch.zeros_like(low), removed, size)

        low, highs = self.basis(rough)
        noises = band_variances(self.basis, response, sigma)
        removed = [
            high * (noise / positive(guess * guess + noise))
            for high, guess, noise in zip(highs, self.basis(pilot)[1], noises, strict=True)
        ]
        x = rough - self.basis.inverse(torch.zeros_like(low), removed, size)

        misfit = problem.misfit(filtered(x, problem.blur))
        lost = problem.deconvolved(misfit, _FEEDBACK_REGULARIZATION * problem.noise_to_signal())
        return x + self.setting("feedback", x) * lost
