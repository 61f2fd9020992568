"""Bayesian shrinkage under a spike-and-Gaussian prior, of Eom and Kim (2006)."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backend.dispatch import is_exporting, pointwise, primitive
from ..backend.sizes import is_fixed
from ..core.settings import Learnable, overridable
from ..inputs.arguments import Numbers, choice
from ..inputs.docstrings import with_shared_arguments
from ..ops.axes import Sides, max_side, per_axis
from ..ops.guarded import positive, safe_divisor, square
from ..ops.steps import step_function
from ..ops.windows import window_sum
from ..tunable import Tunable
from ..wavelets import Level, Transform, make_transform
from ..wavelets.packing import by_row, packed, packed_window_sum, unpacked
from .wavelet import WaveletDenoiser, Windows, windows_per_level


def _has_kernel(y: Tensor, sigma: Tensor, critical: Tensor, window: Sides, *rest: Any) -> bool:
    return sigma.shape[-2:] == (1, 1) and isinstance(window, int) and not rest[-1]


@primitive(when=_has_kernel, backward="kernel")
def mixed_prior_residual(
    y: Tensor, sigma: Tensor, critical: Tensor, window: Sides, spacing: int, parts: int, exact: bool
) -> Tensor:
    """Return y − E[signal | y], where a window is significant if its Σy²/σ² reaches `critical`.

    y is `(N, C, bands, h, w)`. `parts` is 1 for real coefficients, and more for magnitudes.
    """
    dims = y.ndim - 3
    summed = partial(window_sum, window=window, spacing=spacing, dims=dims)
    return _residual(y, sigma, critical, summed, math.prod(per_axis(window, dims)), parts, exact)


def _residual(
    y: Tensor,
    sigma: Tensor,
    critical: Tensor,
    summed: Callable[[Tensor], Tensor],
    size: int,
    parts: int,
    exact: bool,
) -> Tensor:
    """`summed` gives the sum over each window, which has `size` coefficients."""
    sums = summed(square(y.detach()))
    flagged, energy = [summed(terms) for terms in _flagged(y, sums, sigma, critical)]
    return _posterior_noise(y, sigma, flagged, energy, size, parts, exact)


@pointwise
def _flagged(y: Tensor, sums: Tensor, sigma: Tensor, critical: Tensor) -> tuple[Tensor, Tensor]:
    """Return 1 where the window is significant, and the energy there."""
    flags = step_function(sums, critical * sigma * sigma)
    return flags, flags * y.square()


@pointwise
def _posterior_noise(
    y: Tensor, sigma: Tensor, flagged: Tensor, energy: Tensor, size: int, parts: int, exact: bool
) -> Tensor:
    """Return the residual, from the count and `energy` of the `flagged` values in each window."""
    ratio = noise_to_total(sigma, flagged, energy)
    # The likelihood ratio of noise to signal.
    likelihood = ratio
    if exact:
        noise = sigma * sigma
        capped = torch.minimum(y.square(), 200 * noise)  # exp(−100) is already negligible.
        exponent = (ratio.square() - 1) * capped / positive(2 * noise)
        likelihood = torch.exp(exponent) / ratio.clamp(min=1e-6)
    likelihood = likelihood if parts == 1 else likelihood.square()
    return posterior_residual(y, flagged, size, ratio, likelihood)


def noise_to_total(sigma: Any, flagged: Any, energy: Any) -> Any:
    """Return σ/√(v + σ²), where v is the signal variance of the flagged coefficients."""
    return sigma / torch.maximum(energy / safe_divisor(flagged), positive(sigma * sigma)).sqrt()


def posterior_residual(y: Any, flagged: Any, size: Any, ratio: Any, likelihood: Any) -> Any:
    """Return y minus its posterior mean, avoiding the odds p/(1 − p), which can be infinite."""
    posterior = flagged / flagged.addcmul(size - flagged, likelihood)
    return y.addcmul(y, posterior * (1 - ratio.square()), value=-1)


def _counts(basis: Transform, windows: Sequence[Sides]) -> list[list[int]]:
    return [[math.prod(per_axis(window, basis.spatial_dims))] for window in windows]


def _for_twice_the_freedom(critical: Tensor, count: int) -> Tensor:
    """The cube root of χ² is nearly normal (Wilson and Hilferty 1931), and its variance halves."""
    return count * (1 + ((critical / count) ** (1 / 3) - 1) / math.sqrt(2)) ** 3


class _Significance(Tunable):
    """The level α of a χ² test, stored as its critical value so `forward` needs no quantile."""

    def __init__(self, alpha: Numbers, basis: Transform, windows: Sequence[Sides]) -> None:
        self._set_sizes(basis, windows)
        super().__init__("alpha", alpha, (basis.levels, basis.bands))

    def set_windows(self, basis: Transform, windows: Sequence[Sides]) -> None:
        """Recompute the critical values for new window sizes, keeping α."""
        if self._counts != _counts(basis, windows):
            alpha = self.read().detach()
            self._set_sizes(basis, windows)
            self.write(alpha)

    def _set_sizes(self, basis: Transform, windows: Sequence[Sides]) -> None:
        self._freedom = [
            basis._degrees_of_freedom(index, window) for index, window in enumerate(windows)
        ]
        self._counts = _counts(basis, windows)

    def _tail_probability(self, critical: Tensor) -> Tensor:
        half = critical.new_tensor(self._freedom) / 2
        return torch.special.gammaincc(half, half * critical / critical.new_tensor(self._counts))

    def _decode(self, value: Tensor) -> Tensor:
        return value if value.is_meta else self._tail_probability(value.cpu().double()).to(value)

    def _encode(self, value: Tensor) -> Tensor:
        if value.is_meta:
            return value
        if value.max() >= 1:
            raise ValueError(f"alpha must lie between 0 and 1, such as 0.05; got {value.max():g}")
        low, high = torch.full_like(value, -80.0), torch.full_like(value, 20.0)
        for _ in range(50):  # Bisection on the logarithm of the critical value.
            middle = (low + high) / 2
            too_low = self._tail_probability(middle.exp()) > value
            low, high = torch.where(too_low, middle, low), torch.where(too_low, high, middle)
        return high.exp()


@with_shared_arguments
class MixedPriorBayes(WaveletDenoiser):
    """Multiplies a Wiener gain by the probability that a coefficient contains signal.

    A χ² test at level α flags the coefficients y whose window holds more than noise. With p the
    fraction of flagged coefficients in a window and v + σ² their mean y², the output is
    η/(1 + η) · v/(v + σ²) · y, where the odds η are

    - p/(1 − p) · √(v + σ²)/σ for `posterior="fast"`;
    - p/(1 − p) · σ/√(v + σ²) · exp(v·y²/(2σ²(v + σ²))) for `posterior="exact"`.

    Args:
        alpha: The significance level, in (0, 1): one number, one per level, or `(levels, bands)`.
        window: Odd window sizes, in coefficients, from the finest level on; the last is used for
            all coarser levels. An entry may be a tuple with one size per axis. `"dtcwt"` takes
            single sizes of up to 25.
        posterior: `"fast"` or `"exact"`, as above.

    Learnable: `sigma`, and `alpha` per level and band. The paper's setting is
    `wavelet="db4", alpha=0.05, window=(5, 5, 3)`.

    Notes:
        It is as accurate on white noise as any wavelet denoiser here, and takes two to three times
        as long as `WaveletThreshold`, so it suits a fast layer in a network. Change `transform`
        first: `"swt"` is more accurate, and takes several times as long. A smaller `alpha` smooths
        more.

    See Also:
        - `WaveletThreshold`: Faster, and less accurate.
        - `LearnedShrinkage`: More accurate, and much slower.
        - `denoise`: Can apply this module to correlated or uneven noise.

    References:
        - Il Kyu Eom and Yoo Shin Kim, "Bayesian Image Denoising with Mixed Prior Using
          Hypothesis-Testing Problem". Paper 2006-43SP-3-5, 2006. In Korean.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.MixedPriorBayes(transform="swt")(noisy)
        >>> as_published = td.MixedPriorBayes(wavelet="db4", alpha=0.05, window=(5, 5, 3))
    """

    window: Any

    def __init__(
        self,
        *,
        alpha: Numbers = 0.01,
        window: Windows = 5,
        posterior: str = "fast",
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
        test = _Significance(alpha, basis, windows_per_level(window, basis))
        super().__init__(basis, sigma, color, learnable, test)
        self.window, self.posterior = window, posterior

    @overridable
    def rule_halo(self) -> int:
        return max(map(max_side, self.window)) // 2 * 2  # Two nested windows: flags, then sums.

    def _checked(self, name: str, value: Any) -> Any:
        if name == "window":
            windows = windows_per_level(value, self.basis)
            self.settings["alpha"].set_windows(self.basis, windows)
            return windows
        if name == "posterior":
            return choice(name, value, ("fast", "exact"))
        return super()._checked(name, value)

    def rule(self, level: Level) -> Tensor:
        critical = self.per_band("alpha", level)
        window, exact = self.window[level.index], self.posterior == "exact"
        if level.parts > (2 if self.transform == "dtcwt" else 1):  # The image is complex.
            critical = _for_twice_the_freedom(critical, math.prod(per_axis(window, level.dims)))
        return mixed_prior_residual(
            level.values, level.sigma, critical, window, level.spacing, level.parts, exact
        )

    def _residuals_of_levels(
        self, levels: list[Level], statistics: Mapping[int, Mapping[str, Tensor]]
    ) -> list[Tensor]:
        if not (is_exporting() and self._can_pack(levels)):
            return super()._residuals_of_levels(levels, statistics)
        bands, margin = [level.values for level in levels], self.rule_halo
        sigma = by_row([level.sigma for level in levels], bands, margin)
        critical = by_row([self.per_band("alpha", level) for level in levels], bands, margin)
        sides, exact = per_axis(self.window[0], 2), self.posterior == "exact"
        terms = partial(packed_window_sum, sides=sides), math.prod(sides), 1, exact
        return unpacked(_residual(packed(bands, margin), sigma, critical, *terms), bands, margin)

    def _can_pack(self, levels: list[Level]) -> bool:
        """Whether the levels differ only in their size, σ and α, so that they can be packed."""
        first, is_own_rule = levels[0], type(self).rule is MixedPriorBayes.rule
        has_one_window = all([window == self.window[0] for window in self.window])
        is_plain = self.transform == "dwt" and first.dims == 2 and first.parts == 1
        if not (is_own_rule and has_one_window and is_plain and is_fixed(*first.values.shape[1:])):
            return False
        return first.sigma.shape[-2:] == (1, 1)
