"""Thresholding of wavelet coefficients: BayesShrink, VisuShrink and SureShrink."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..base import Learnable
from ..inputs.arguments import Numbers, choice
from ..ops.color import BASIS, opponent_sigma
from ..ops.geometry import Pyramid
from ..ops.guarded import nonzero
from ..ops.pyramid import denoise_in_basis, threshold_pyramid
from ..ops.shrinkage import bayes_divisor, thresholded_away
from ..ops.statistics import mean_square, plane_mean, running_sum
from ..ops.survey import WHOLE, Survey
from ..tunable import Tunable
from ..wavelets import Level, make_transform
from .wavelet import WaveletDenoiser


def bayes_threshold(level: Level) -> Tensor:
    """σ²/√(E[d²] − σ²) of Chang, Yu and Vetterli (2000); so large as to empty a band of noise."""
    variance = level.sigma * level.sigma
    noise = variance if variance.shape[-2:] == (1, 1) else level.whole(plane_mean, variance)
    energy = level.whole(mean_square, level.values)
    return variance / (bayes_divisor(energy, noise) * math.sqrt(level.parts))


def universal_threshold(level: Level) -> Tensor:
    """σ·√(2 ln n) for n pixels, which noise hardly ever reaches (Donoho and Johnstone 1994)."""
    return level.sigma * (_universal_multiple(level.pixels) / math.sqrt(level.parts))


def _universal_multiple(pixels: int) -> float:
    return math.sqrt(2 * math.log(pixels))


def sure_threshold(level: Level) -> Tensor:
    """The minimiser of Stein's risk estimate for soft thresholding (Donoho and Johnstone 1995)."""
    # With σ held still here, its gradient is that of scaling the threshold.
    sizes = level.values.abs() / nonzero(level.sigma.detach())
    return level.sigma * level.whole(partial(_least_risk, parts=level.parts), sizes, additive=False)


def _least_risk(sizes: Tensor, parts: int) -> Tensor:
    sizes = sizes.flatten(-2).sort(-1).values
    count = sizes.shape[-1]
    beyond = torch.arange(count - 1, -1, -1, device=sizes.device, dtype=sizes.dtype)
    squares = sizes.detach().square()
    risk = running_sum(squares) + beyond * (squares + 2)
    if parts > 1:  # Shrinking a vector also turns it, which counts towards the divergence.
        inverses = 1 / nonzero(sizes.detach())
        later = running_sum(inverses.flip(-1)).flip(-1) - inverses
        risk = risk - 2 * (1 - 1 / parts) * sizes.detach() * later
    least, position = risk.min(-1, keepdim=True)
    # Against all of those stands the threshold 0, whose risk on this scale is 2 a coefficient.
    best = sizes.gather(-1, position) * (least < 2 * count)
    # That is a coefficient's own size: step just past it, lest rounding decide its fate.
    return best[..., None] * (1 + 256 * torch.finfo(best.dtype).eps)


_RULES = {"bayes": bayes_threshold, "universal": universal_threshold, "sure": sure_threshold}


class WaveletThreshold(WaveletDenoiser):
    """Shrinks each detail coefficient d by a threshold t chosen for its band.

    Coefficients with |d| < t become 0. The others become d − sign(d)·t (`"soft"`), d (`"hard"`)
    or d − t²/d (`"garrote"`).

    Args:
        threshold: `"bayes"`, `"universal"`, `"sure"`, or a multiple of the band's σ: one number,
            one a level (finest first), or `(levels, bands)`.
        mode: `"soft"`, `"hard"` or `"garrote"`.

    Learnable: `sigma`, and per level and band `threshold` (`threshold_gain` for a named rule).

    >>> noisy = 0.5 + 0.1 * torch.randn(2, 3, 64, 64)
    >>> bool(WaveletThreshold()(noisy).std() < 0.03)
    True
    """

    threshold: Any

    def __init__(
        self,
        threshold: str | Numbers = "bayes",
        mode: str = "soft",
        *,
        wavelet: str | None = None,
        levels: int = 5,
        transform: str = "dwt",
        border: str = "symmetric",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
    ) -> None:
        basis = make_transform(transform, wavelet, levels, border)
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

    def _on_tile(self, x: Tensor, sigma: Any, survey: Survey = WHOLE) -> Tensor:
        if self.color == "auto" and x.shape[1] == 3 and isinstance(sigma, Tensor):
            terms = self._in_one_step(x, opponent_sigma(sigma), survey)
            if terms is not None:
                return denoise_in_basis(x, BASIS, *terms, self.mode)
        return super()._on_tile(x, sigma, survey)

    def _residual(
        self, x: Tensor, sigma: Tensor, spectrum: Tensor | None = None, survey: Survey = WHOLE
    ) -> Tensor:
        terms = self._in_one_step(x, sigma, survey) if spectrum is None else None
        if terms is None:
            return super()._residual(x, sigma, spectrum, survey)
        return threshold_pyramid(x, *terms, self.mode)

    def _in_one_step(
        self, x: Tensor, sigma: Tensor, survey: Survey
    ) -> tuple[Pyramid, Tensor, Tensor | None] | None:
        """The terms of `threshold_pyramid`, if one threshold serves a band and is quickly found."""
        rule = None if "threshold" in self.settings else self.threshold
        pyramid = self.basis.pyramid((x.shape[-2], x.shape[-1]))
        uniform = survey is WHOLE and sigma.shape[-2:] == (1, 1)
        if pyramid is None or not uniform or rule == "sure" or self.mode == "hard":
            return None
        sigma = sigma * self.basis.gains_for(x)[..., 0, 0]
        threshold = sigma * self.settings["threshold" if rule is None else "threshold_gain"](x)
        if rule == "bayes":
            return pyramid, threshold * sigma, sigma * sigma
        multiple = _universal_multiple(survey.pixels(x)) if rule == "universal" else 1.0
        return pyramid, threshold * multiple, None

    def _rule(self, level: Level) -> Tensor:
        values = level.values
        if "threshold" in self.settings:
            return thresholded_away(
                values, level.sigma * self._per_band("threshold", level), self.mode
            )
        if self.mode == "hard":  # The step's surrogate gradient is for settings, not for the image.
            level = replace(level, values=values.detach())
        threshold = _RULES[self.threshold](level) * self._per_band("threshold_gain", level)
        return thresholded_away(values, threshold, self.mode)
