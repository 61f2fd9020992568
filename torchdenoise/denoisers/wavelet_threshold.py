"""Thresholding of wavelet coefficients: BayesShrink, VisuShrink and SureShrink."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..backend.dispatch import is_exporting
from ..base.measurements import Measurements
from ..core.settings import Learnable
from ..core.statistics import Statistic, statistic_with_parts
from ..inputs.arguments import Numbers, choice
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import as_float, from_batch
from ..ops.channels import subtract_residual
from ..ops.color import BASIS
from ..ops.guarded import safe_divisor
from ..ops.shrinkage import threshold_residual
from ..ops.statistics import mean_square, running_sum
from ..tiling.tiles import Tile
from ..tunable import Tunable
from ..wavelets import Level, make_transform
from .pyramid import bayes_divisor, denoise_in_basis, threshold_pyramid
from .wavelet import WaveletDenoiser

# A larger image does not fit in cache, and the unfused path can share its rows among threads.
_MAX_FUSED_PIXELS = 2**20


def bayes_threshold(level: Level, energy: Tensor, noise: Tensor) -> Tensor:
    """Return σ²/√(E[d²] − σ²) (Chang, Yu and Vetterli 2000), which zeroes a pure-noise band."""
    return level.sigma.square() / (bayes_divisor(energy, noise) * math.sqrt(level.parts))


def universal_threshold(level: Level) -> Tensor:
    """Return σ·√(2 ln n) for n pixels, which noise rarely exceeds (Donoho and Johnstone 1994)."""
    return level.sigma * (_universal_multiple(level.pixels, level.sigma) / math.sqrt(level.parts))


def _universal_multiple(pixels: int, like: Tensor) -> Tensor | float:
    if is_exporting():  # The number of pixels may not be known yet.
        return (2 * (like.new_ones(()) * pixels).log()).sqrt()
    return math.sqrt(2 * math.log(pixels))


def sure_threshold(level: Level, multiple: Tensor) -> Tensor:
    """Return the soft threshold minimising Stein's risk estimate (Donoho and Johnstone 1995)."""
    return level.sigma * multiple


def _minimise_risk(magnitudes: Tensor, parts: int) -> Tensor:
    """Return the threshold with the lowest estimated risk, for magnitudes in units of σ."""
    magnitudes = magnitudes.sort(-1).values
    count = magnitudes.shape[-1]
    count_above = torch.arange(count - 1, -1, -1, device=magnitudes.device, dtype=magnitudes.dtype)
    squares = magnitudes.detach().square()
    risk = running_sum(squares) + count_above * (squares + 2)
    if parts > 1:  # Shrinking a vector adds a tangential term to the divergence.
        inverses = 1 / safe_divisor(magnitudes.detach())
        sum_above = running_sum(inverses.flip(-1)).flip(-1) - inverses
        risk = risk - 2 * (1 - 1 / parts) * magnitudes.detach() * sum_above
    min_risk, position = risk.min(-1, keepdim=True)
    # Compare with the threshold 0, whose risk on this scale is 2 per coefficient.
    best = magnitudes.gather(-1, position) * (min_risk < 2 * count)
    # The result equals one of the magnitudes. Raise it slightly, so that rounding cannot matter.
    return best[..., 0] * (1 + 256 * torch.finfo(best.dtype).eps)


_RULES: dict[str, Callable[..., Tensor]] = {
    "bayes": bayes_threshold,
    "universal": universal_threshold,
    "sure": sure_threshold,
}


@with_shared_arguments
class WaveletThreshold(WaveletDenoiser):
    """Shrinks each detail coefficient d by a threshold t chosen for its band.

    Coefficients with |d| < t become 0. The others become d − sign(d)·t (`"soft"`), d (`"hard"`)
    or d − t²/d (`"garrote"`).

    Args:
        threshold: `"bayes"`, `"universal"`, `"sure"`, or a multiple of the band's σ: one number,
            one per level (finest first), or `(levels, bands)`.
        mode: `"soft"`, `"hard"` or `"garrote"`, as above.

    Learnable: `sigma`, and per level and band `threshold` (`threshold_gain` for a named rule).

    Notes:
        This is the fastest wavelet denoiser. Start with the default, BayesShrink; the universal
        threshold smooths much more. Change `transform` first: `"swt"` avoids the artefacts of
        decimation, and takes about ten times as long.

    See Also:
        - `MixedPriorBayes`: More accurate, for two to three times the run time.
        - `CycleSpin`: Reduces the artefacts of decimation by averaging over shifts.

    References:
        - S. Grace Chang, Bin Yu and Martin Vetterli, "Adaptive wavelet thresholding for image
          denoising and compression". IEEE Trans. Image Processing, 9(9), 1532–1546, 2000.
          doi:10.1109/83.862633. BayesShrink.
        - D. L. Donoho and I. M. Johnstone, "Ideal spatial adaptation by wavelet shrinkage".
          Biometrika, 81(3), 425–455, 1994. doi:10.1093/biomet/81.3.425. The universal threshold.
        - D. L. Donoho and I. M. Johnstone, "Adapting to unknown smoothness via wavelet shrinkage".
          Journal of the American Statistical Association, 90(432), 1200–1224, 1995. SureShrink.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.WaveletThreshold()(noisy)  # BayesShrink, with σ estimated
        >>> result = td.WaveletThreshold(3.0, "hard", transform="swt", levels=3)(noisy, sigma=0.1)
    """

    threshold: Any
    rule_halo = 0

    def __init__(
        self,
        threshold: str | Numbers = "bayes",
        mode: str = "soft",
        *,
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
        shape = basis.levels, basis.bands
        if isinstance(threshold, str):
            self.threshold = threshold
            setting = Tunable("threshold_gain", 1.0, shape)
        else:
            setting = Tunable("threshold", threshold, shape, zero=True)
        super().__init__(basis, sigma, color, learnable, setting)
        self.mode = mode

    def _is_fixed(self, name: str) -> bool:
        return name != "threshold" and super()._is_fixed(name)

    def _checked(self, name: str, value: Any) -> Any:
        if name == "threshold":
            return choice("threshold (unless made with a multiple of σ)", value, _RULES)
        if name == "mode":
            return choice(name, value, ("soft", "hard", "garrote"))
        return super()._checked(name, value)

    def statistics(self) -> dict[str, Statistic]:
        def values(level: Level) -> Tensor:
            # The surrogate gradient of a hard threshold is for settings, not for the image.
            return level.values.detach() if self.mode == "hard" else level.values

        def magnitudes(level: Level) -> Tensor:
            # σ is detached here, so its gradient comes only from scaling the threshold.
            return values(level).abs() / safe_divisor(level.sigma.detach())

        if self._named_rule() == "bayes":
            noise = Statistic(lambda level: level.sigma.square())
            return {"energy": Statistic(values, mean_square, additive=True), "noise": noise}
        if self._named_rule() == "sure":
            return {"multiple": statistic_with_parts(magnitudes, _minimise_risk)}
        return {}

    def rule(self, level: Level, **statistics: Tensor) -> Tensor:
        if (name := self._named_rule()) is None:
            threshold = level.sigma * self.per_band("threshold", level)
        else:
            threshold = _RULES[name](level, **statistics) * self.per_band("threshold_gain", level)
        return threshold_residual(level.values, threshold, self.mode)

    def _named_rule(self) -> str | None:
        return None if "threshold" in self.settings else self.threshold

    def _apply_to_tile(self, x: Tensor, measurements: Measurements, tile: Tile) -> Tensor:
        """Use the fused primitive if each band has a single threshold that is cheap to compute."""
        name, sigma, pixels = self._named_rule(), measurements.noise, math.prod(tile.size)
        pyramid = self.basis._pyramid(tile.size)
        uniform = isinstance(sigma, Tensor) and math.prod(sigma.shape[2:]) == 1
        small = tile.is_whole and (is_exporting() or pixels <= _MAX_FUSED_PIXELS)
        cheap = name != "sure" and self.mode != "hard" and type(self).rule is WaveletThreshold.rule
        if pyramid is None or x.is_complex() or not (uniform and small and cheap):
            return super()._apply_to_tile(x, measurements, tile)
        like, x, variance = x, as_float(x), None
        sigma = sigma.flatten(2)[..., None] * self.basis._gains_for(x).flatten(1)
        threshold = sigma * self.setting("threshold" if name is None else "threshold_gain", x)
        if name == "bayes":
            threshold, variance = threshold * sigma, sigma * sigma
        elif name == "universal":
            threshold = threshold * _universal_multiple(pixels, x)
        terms = pyramid, self.mode == "garrote", threshold, variance
        if measurements.is_opponent():
            return from_batch(denoise_in_basis(x, BASIS, *terms), like)
        return from_batch(subtract_residual(x, threshold_pyramid(x, *terms)), like)
