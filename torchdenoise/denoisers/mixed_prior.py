"""Bayesian shrinkage under a spike-and-Gaussian prior, of Eom and Kim (2006)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..base import Learnable
from ..inputs.arguments import Numbers, choice
from ..ops.significance import mixed_prior_residual
from ..tunable import Tunable
from ..wavelets import Level, Transform, make_transform
from .wavelet import WaveletDenoiser, windows_per_level


class _Significance(Tunable):
    """A χ² test's level α, held as its critical value so that `forward` needs no quantile."""

    def __init__(self, alpha: Numbers, basis: Transform, windows: Sequence[int]) -> None:
        self._count(basis, windows)
        super().__init__("alpha", alpha, (basis.levels, basis.bands))

    def move_to(self, basis: Transform, windows: Sequence[int]) -> None:
        """Keep α for other windows."""
        if self._counts != [[window**2] for window in windows]:
            alpha = self.read().detach()
            self._count(basis, windows)
            self.write(alpha)

    def _count(self, basis: Transform, windows: Sequence[int]) -> None:
        self._freedom = [basis.freedom(index, window) for index, window in enumerate(windows)]
        self._counts = [[window**2] for window in windows]

    def _tail(self, critical: Tensor) -> Tensor:
        half = critical.new_tensor(self._freedom) / 2
        return torch.special.gammaincc(half, half * critical / critical.new_tensor(self._counts))

    def _decode(self, value: Tensor) -> Tensor:
        return value if value.is_meta else self._tail(value.cpu().double()).to(value)

    def _encode(self, value: Tensor) -> Tensor:
        if value.is_meta:
            return value
        if value.max() >= 1:
            raise ValueError(f"alpha must lie between 0 and 1, such as 0.05; got {value.max():g}")
        low, high = torch.full_like(value, -80.0), torch.full_like(value, 20.0)
        for _ in range(50):  # Bisection on the logarithm of the critical value.
            middle = (low + high) / 2
            too_low = self._tail(middle.exp()) > value
            low, high = torch.where(too_low, middle, low), torch.where(too_low, high, middle)
        return high.exp()


class MixedPriorBayes(WaveletDenoiser):
    """Weighs a Wiener gain by the probability that a coefficient holds signal at all.

    A χ² test at level α flags the coefficients y whose window holds more than noise. With p the
    share of flags in a window and v + σ² the mean y² of the flagged, the output is
    η/(1 + η) · v/(v + σ²) · y, where the odds η are

    - p/(1 − p) · √(v + σ²)/σ for `posterior="fast"`;
    - p/(1 − p) · σ/√(v + σ²) · exp(v·y²/(2σ²(v + σ²))) for `posterior="exact"`.

    Args:
        alpha: The test's level: one number, one a level, or `(levels, bands)`.
        window: Odd window sizes from the finest level on; the last serves all coarser ones.

    Learnable: `sigma`, and `alpha` per level and band. The paper's setting is
    `wavelet="db4", alpha=0.05, window=(5, 5, 3)`.

    >>> noisy = 0.5 + 0.1 * torch.randn(64, 64)
    >>> bool(MixedPriorBayes()(noisy, sigma=0.1).std() < 0.03)
    True
    """

    window: Any

    def __init__(
        self,
        *,
        alpha: Numbers = 0.01,
        window: int | Sequence[int] = 5,
        posterior: str = "fast",
        wavelet: str | None = None,
        levels: int = 5,
        transform: str = "dwt",
        border: str = "symmetric",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
    ) -> None:
        basis = make_transform(transform, wavelet, levels, border)
        test = _Significance(alpha, basis, windows_per_level(window, basis.levels))
        super().__init__(basis, sigma, color, learnable, test)
        self.window, self.posterior = window, posterior

    def _checked(self, name: str, value: Any) -> Any:
        if name == "window":
            windows = windows_per_level(value, self.levels)
            self.settings["alpha"].move_to(self.basis, windows)
            return windows
        if name == "posterior":
            return choice(name, value, ("fast", "exact"))
        return super()._checked(name, value)

    def _rule(self, level: Level) -> Tensor:
        critical = self._per_band("alpha", level)
        window, exact = self.window[level.index], self.posterior == "exact"
        return mixed_prior_residual(
            level.values, level.sigma, critical, window, level.spacing, level.parts, exact
        )
