"""Bivariate shrinkage with a local variance, of Şendur and Selesnick (2002)."""

import math

import torch
from torch import Tensor

from ..core.settings import Learnable
from ..inputs.arguments import Numbers
from ..inputs.docstrings import with_shared_arguments
from ..ops.axes import Sides
from ..ops.guarded import positive, safe_sqrt
from ..tunable import Tunable
from ..wavelets import Level, make_transform
from .wavelet import WindowRule, Windows


def bivariate_residual(level: Level, window: Sides, gain: Tensor) -> Tensor:
    """Return min(1, t/r)·y, with r = √(y² + parent²) and t = gain·√3·σ²/(local signal std)."""
    y, parents, noise = level.values, level.parents(), level.sigma * level.sigma
    energy = y * y
    signal = level.window_mean(energy, window) - noise
    # Take two square roots, as a product of two variances underflows float32 on very faint images.
    denominator = safe_sqrt(signal) * safe_sqrt(energy + parents * parents)
    numerator = gain * noise * math.sqrt(3 / level.parts)
    return y * (numerator / torch.maximum(denominator, positive(numerator)))


@with_shared_arguments
class BivariateShrink(WindowRule):
    """Shrinks each coefficient y jointly with its parent p at the next coarser level.

    The output is y·max(0, r − √3·σ²/s)/r, where r = √(y² + p²) and s² = max(0, E − σ²) for the
    mean E of y² over the window.

    Args:
        window: Odd window sizes, in coefficients, from the finest level on; the last is used for
            all coarser levels. An entry may be a tuple with one size per axis.

    Learnable: `sigma`, and `threshold_gain` per level and band.

    Notes:
        On white noise it is about as accurate as `MixedPriorBayes`, and somewhat slower. Change
        `transform` first: `"swt"` avoids the artefacts of decimation, and takes several times as
        long.

    See Also:
        - `MixedPriorBayes`: As accurate, and faster.
        - `WaveletThreshold`: Faster still, and less accurate.

    References:
        - L. Şendur and I. W. Selesnick, "Bivariate shrinkage with local variance estimation". IEEE
          Signal Processing Letters, 9(12), 438–441, 2002.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.BivariateShrink(transform="swt")(noisy)
    """

    def __init__(
        self,
        *,
        window: Windows = 7,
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
        gain = Tunable("threshold_gain", 1.0, (basis.levels, basis.bands))
        super().__init__(basis, sigma, color, learnable, gain)
        self.window = window

    def rule(self, level: Level) -> Tensor:
        gain = self.per_band("threshold_gain", level)
        return bivariate_residual(level, self.window[level.index], gain)
