"""Fourier-wavelet regularised deconvolution, by Neelamani, Choi and Baraniuk (2004)."""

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
from ..ops.axes import add_spatial_axes, spatial_axes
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

_FEEDBACK_REGULARIZATION = 6.0  # High, because the data residual is mostly noise.
_DEFAULT_LEVELS = {2: 4, 3: 3}


def band_variances(swt: SWT, power_gain: Tensor, sigma: Tensor, size: Size) -> Sequence[Tensor]:
    """Return, per level, each band's variance for white noise filtered with this |response|²."""
    key = swt.filters.analysis, len(swt._banks(size))
    powers = table(power_gain, _band_powers, *key, size[-1], True).flatten(1)
    bands = (power_gain @ powers).unflatten(-1, (-1, 2))
    for side in size[-2::-1]:
        powers = table(power_gain, _band_powers, *key, side, False)
        bands = (bands[..., None] * powers[:, :, None]).sum(-4).flatten(-2)
    levels = add_spatial_axes(bands[..., 1:], len(size)).unbind(2)
    return [gains * (sigma * sigma)[:, :, None] for gains in levels]


def _band_powers(taps: Taps, levels: int, side: int, one_sided: bool) -> np.ndarray:
    """Return the bands' power responses along one axis, as `(frequencies, levels, low or high)`."""
    bins = np.arange(side // 2 + 1 if one_sided else side).astype(np.float64)
    low, responses = np.where(2 * bins % side == 0, 1.0, 1.0 + one_sided) / np.float64(side), []
    for level in range(levels):
        angles = bins[:, None] * np.arange(len(taps[0])) * (2 * math.pi * 2**level / side)
        parts = [wave(angles) @ np.array(taps, np.float64).T for wave in (np.cos, np.sin)]
        responses.append(low[:, None] * (parts[0] ** 2 + parts[1] ** 2))
        low = responses[-1][:, 0]
    return np.stack(responses, 1)


def _shrink(
    swt: SWT, rule: Callable[..., Tensor], terms: Sequence[Sequence[Tensor]], *images: Tensor
) -> Tensor:
    """Return the first image minus what `rule` removes, given all images' bands and `terms`."""
    lows, size, removed = images, tuple(images[0].shape[2:]), []
    for bank, level_terms in zip(swt._banks(size), terms, strict=True):
        lows, highs = zip(*[analyse(low, bank) for low in lows], strict=True)
        removed.append(rule(*highs, *level_terms))
    return images[0] - swt.inverse(torch.zeros_like(lows[0]), removed, size)


def _garrote_residual(high: Tensor, noise: Tensor, threshold: Tensor) -> Tensor:
    return threshold_residual(high, threshold * safe_sqrt(noise), "garrote")


@pointwise
def _wiener_residual(high: Tensor, pilot: Tensor, noise: Tensor) -> Tensor:
    return high * (noise / positive(pilot * pilot + noise))


@with_shared_arguments
class ForWaRD(Deblurrer, HasBasis):
    """Applies a lightly regularised inverse filter, then wavelet shrinkage of the remaining noise.

    A pilot estimate is made by thresholding at `threshold` times each band's noise level in one
    undecimated basis. Its coefficients p in a second basis give the Wiener gains p²/(p² + noise
    variance). Finally, the data residual is deconvolved with strong regularisation and added.

    Args:
        regularization: The regularisation of the inverse filter, relative to the Wiener filter's.
        threshold: The threshold for the pilot estimate, in units of each band's noise level.
        feedback: The weight of the final step; 0 gives the method as published.
        wavelet: The wavelet of the second basis: any discrete wavelet of PyWavelets.
        pilot_wavelet: The wavelet of the first basis, from the same choices.
        levels: The maximum number of wavelet levels; by default 4, or 3 for volumes.
        caution: An alias of `regularization`.

    Learnable: `sigma`, `regularization`, `threshold`, `feedback`.

    Notes:
        On photographs it is second only to `PlugAndPlayDeconvolution` in accuracy, and takes much
        less time. Raise `threshold` if noise remains, and `regularization` if there is ringing.

    See Also:
        - `PlugAndPlayDeconvolution`: More accurate, and much slower.
        - `WienerDeconvolution`: Faster, and less accurate.

    References:
        - R. Neelamani, H. Choi and R. Baraniuk, "ForWaRD: Fourier-wavelet regularized deconvolution
          for ill-conditioned systems". IEEE Trans. Signal Processing, 52(2), 418–433, 2004.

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
        strength = regularization if caution is None else caution
        settings = (
            Tunable("regularization", strength, ()),
            Tunable("threshold", threshold, ()),
            Tunable("feedback", feedback, (), zero=True),
        )
        super().__init__(psf, border, sigma, color, learnable, *settings, spatial_dims=spatial_dims)
        levels = _DEFAULT_LEVELS[spatial_dims] if levels is None else levels
        self.basis = SWT(wavelet, levels, "periodization", spatial_dims=spatial_dims)
        self.pilot_basis = SWT(pilot_wavelet, levels, "periodization", spatial_dims=spatial_dims)

    @property
    def pilot_wavelet(self) -> str:
        return self.pilot_basis.wavelet

    def deconvolve(self, problem: Problem) -> Tensor:
        size, axes = tuple(problem.y.shape[2:]), spatial_axes(problem.y)
        inverse = problem.wiener_filter(self.setting("regularization", problem.y))
        noisy, power_gain, sigma = filtered(problem.y, inverse), power(inverse), problem.sigma
        if problem.noise_map is not None:  # The inverse filter spreads noise to nearby pixels.
            response = torch.fft.irfftn(inverse, size, axes)
            weights = response.square() / positive(channel_power(response))
            spread = torch.fft.rfftn(weights, dim=axes, norm="forward")
            sigma = sigma * safe_sqrt(filtered(problem.noise_map, spread))

        variances = band_variances(self.pilot_basis, power_gain, sigma, size)
        threshold = self.setting("threshold", noisy)
        terms = [(noise, threshold) for noise in variances]
        pilot = _shrink(self.pilot_basis, _garrote_residual, terms, noisy)
        variances = band_variances(self.basis, power_gain, sigma, size)
        x = _shrink(self.basis, _wiener_residual, [(noise,) for noise in variances], noisy, pilot)

        residual = problem.misfit(filtered(x, problem.blur))
        penalty = _FEEDBACK_REGULARIZATION * problem.noise_to_signal()
        correction = problem.deconvolved(residual, penalty)
        return x + self.setting("feedback", x) * correction
