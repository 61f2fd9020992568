"""Wiener shrinkage with a local variance, of Mihçak, Kozintsev, Ramchandran and Moulin (1999)."""

import math
from typing import Any

import torch
from torch import Tensor

from ..core.settings import Learnable
from ..core.statistics import Statistic
from ..inputs.arguments import Numbers, choice
from ..inputs.docstrings import with_shared_arguments
from ..ops.axes import Sides, per_axis
from ..ops.guarded import positive
from ..tunable import Tunable
from ..wavelets import Level, make_transform
from .wavelet import WindowRule, Windows


def local_energy(level: Level, window: Sides) -> Tensor:
    return level.window_mean(level.values.square(), window)


def wavelet_wiener_residual(
    level: Level, noise: Tensor, window: Sides, prior_mean: Tensor | None
) -> Tensor:
    """Return σ²/(v + σ²)·y, for the noise variance σ² and the local signal variance v.

    `prior_mean` is the mean of the prior on v, or None for the maximum likelihood estimate.
    """
    total = level.once(local_energy, window)
    if prior_mean is not None:
        samples = level.parts * math.prod(per_axis(window, level.dims))
        rate = 8 / samples * total / positive(torch.maximum(prior_mean, 1e-3 * noise))
        # The paper's quadratic root, rearranged to avoid cancellation when the prior is weak.
        total = 2 * total / (1 + (1 + rate).sqrt())
    return level.values * (noise / torch.maximum(total, positive(noise)))


@with_shared_arguments
class WaveletWiener(WindowRule):
    """Multiplies each coefficient y by v/(v + σ²), for the signal variance v of its window.

    With E the mean of y² over the window's M coefficients, v is max(0, E − σ²) for
    `estimator="ml"` (LAWML). For `"map"` (LAWMAP), v has an exponential prior whose mean 1/λ is
    the band's mean ML estimate, and v = max(0, M/(4λ)·(√(1 + 8λE/M) − 1) − σ²).

    Args:
        estimator: `"map"` or `"ml"`, as above.
        window: Odd window sizes, in coefficients, from the finest level on; the last is used for
            all coarser levels. An entry may be a tuple with one size per axis.

    Learnable: `sigma`, and `noise_gain`, a factor on σ² per level and band.

    Notes:
        On white noise it is about as accurate as `MixedPriorBayes`, and somewhat slower. Change
        `transform` first: `"swt"` avoids the artefacts of decimation, and takes several times as
        long.

    See Also:
        - `MixedPriorBayes`: As accurate, and faster.
        - `LocalWiener`: Applies the same gain to pixels, which is faster and worse on strong noise.

    References:
        - M. K. Mihçak, I. Kozintsev, K. Ramchandran and P. Moulin, "Low-complexity image denoising
          based on statistical modeling of wavelet coefficients". IEEE Signal Processing Letters, 6,
          300–303, 1999.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.WaveletWiener("ml", window=7)(noisy, sigma=0.1)
    """

    def __init__(
        self,
        estimator: str = "map",
        *,
        window: Windows = 5,
        wavelet: str | None = None,
        levels: int | None = None,
        transform: str = "dwt",
        border: str = "symmetric",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        basis = make_transform(transform, wavelet, levels, border, spatial_dims)
        gain = Tunable("noise_gain", 1.0, (basis.levels, basis.bands))
        super().__init__(basis, sigma, color, learnable, gain)
        self.estimator = estimator
        self.window = window

    def _checked(self, name: str, value: Any) -> Any:
        if name == "estimator":
            return choice(name, value, ("ml", "map"))
        return super()._checked(name, value)

    def statistics(self) -> dict[str, Statistic]:
        def variance(level: Level) -> Tensor:
            energy = level.once(local_energy, self.window[level.index])
            return (energy - self._noise(level)).clamp(min=0)

        return {"typical": Statistic(variance)} if self.estimator == "map" else {}

    def rule(self, level: Level, typical: Tensor | None = None) -> Tensor:
        return wavelet_wiener_residual(level, self._noise(level), self.window[level.index], typical)

    def _noise(self, level: Level) -> Tensor:
        return level.sigma * level.sigma * self.per_band("noise_gain", level)
