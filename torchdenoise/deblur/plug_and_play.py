"""Plug-and-play deconvolution by half-quadratic splitting, after Zhang et al. (2021)."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..compose.parts import call_on_unit_range, checked_submodule
from ..core.settings import Learnable
from ..denoisers.learned_shrinkage import LearnedShrinkage
from ..inputs.arguments import Numbers, integer
from ..inputs.docstrings import with_shared_arguments
from ..ops.color import conversions
from ..ops.guarded import safe_divisor, safe_sqrt
from ..ops.statistics import channel_power
from ..ops.windows import window_mean
from ..preprocess.faint_events import with_faint_events
from ..tunable import Tunable
from .common.boundary import boundary_update
from .common.deblurrer import Deblurrer
from .common.fourier import filtered, power, regularised_inverse
from .common.poisson_data_step import NoiseModel, fit_noise_model, poisson_data_step
from .common.problem import Problem

# The first and last σₖ, on a log scale from σ (0) to the image's standard deviation (1).
_FIRST, _LAST = 0.8, 0.25
_MAX_STEPS = 1000
_CG_STEPS = 3  # Conjugate-gradient steps per update of the boundary extension.


@with_shared_arguments
class PlugAndPlayDeconvolution(Deblurrer):
    """Deconvolves by alternating a data step with a prior step, which is a denoiser.

    z starts as a Wiener estimate. In iteration k, the data step finds the x that minimises
    ‖h∗x − y‖² + weight·(σ/σₖ)²·‖x − z‖², and the prior step sets z = denoiser(x, σₖ). σₖ decreases
    geometrically, between the image's standard deviation and σ. If the noise increases with
    brightness, as photon noise does, both steps work on the Anscombe transform of the image.

    Args:
        denoiser: Any module; by default a `LearnedShrinkage` with the same `color`. A module from
            another library gets images scaled to [0, 1], and σₖ on that scale if it accepts one.
        steps: The number of iterations, each a data step and a prior step.
        schedule: A factor on σₖ: one number, or one per iteration.
        weight: The weight of the term that keeps x close to z: one number, or one per iteration.
        margin: A factor on each iteration's update of the boundary extension (the estimate beyond
            the image's borders); 0 disables it.
        faint_signal: The share of faint stars that is put back, where the prior has removed them.

    Learnable: `sigma`, `margin`, and `schedule` and `weight` for each iteration. `faint_signal` is
    learned only if it is named.

    Notes:
        This is the most accurate deblurrer, on photographs and on photon counts. Its default
        denoiser is a trained network that runs once per step, so it takes much longer than
        `ForWaRD`. Fewer `steps` or a faster `denoiser` save time. Raise `schedule` for a smoother
        result.

    See Also:
        - `deconvolve`: Applies this method to any kind of image, and can estimate the PSF.
        - `ForWaRD`: A good result in much less time.
        - `RichardsonLucy`: For stars and cells, without a trained prior.

    References:
        - Kai Zhang, Yawei Li, Wangmeng Zuo, Lei Zhang, Luc Van Gool and Radu Timofte,
          "Plug-and-Play Image Restoration with Deep Denoiser Prior". IEEE Trans. Pattern Analysis
          and Machine Intelligence, 44(10), 6360–6376, 2021.

    Examples:
        >>> import torch, torchdenoise as td
        >>> psf = td.psf.disk(2)
        >>> blurred = td.add_noise(td.psf.blur(torch.ones(48, 48).tril(), psf), 0.01)
        >>> sharp = td.PlugAndPlayDeconvolution(psf)(blurred)
        >>> quicker = td.PlugAndPlayDeconvolution(psf, td.BivariateShrink(), steps=3)(blurred)
    """

    denoiser: Any
    _has_default_denoiser = False
    _learned_if_named = ("faint_signal",)

    def __init__(
        self,
        psf: Numbers,
        denoiser: nn.Module | None = None,
        *,
        steps: int = 6,
        schedule: Numbers = 1.1,
        weight: Numbers = 0.23,
        margin: Numbers = 1.0,
        faint_signal: Numbers = 1.0,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        shape = (integer("steps", steps, maximum=_MAX_STEPS),)
        settings = (
            Tunable("schedule", schedule, shape),
            Tunable("weight", weight, shape),
            Tunable("margin", margin, (), zero=True),
            Tunable("faint_signal", faint_signal, (), zero=True),
        )
        super().__init__(psf, border, sigma, color, learnable, *settings, spatial_dims=spatial_dims)
        self.steps, self.denoiser = steps, denoiser

    def _checked(self, name: str, value: Any) -> Any:
        if name == "steps":
            steps = integer(name, value, maximum=_MAX_STEPS)
            for setting in ("schedule", "weight"):
                self.settings[setting].resize(steps)
            return steps
        if name == "denoiser":
            default = partial(LearnedShrinkage, color=self.color, spatial_dims=self._spatial_ndim)
            denoiser = (
                default() if value is None else checked_submodule(name, value, self._spatial_ndim)
            )
            self._has_default_denoiser = value is None
            return denoiser
        value = super()._checked(name, value)
        if name == "color" and self._has_default_denoiser:
            self.denoiser.color = value
        return value

    def deconvolve(self, problem: Problem) -> Tensor:
        (sigma, sigma_ratios), model = self._noise_schedule(problem), fit_noise_model(problem)
        to_channels, to_pixels = conversions(problem.opponent)
        sigma = sigma if model is None else sigma * model.spatial.sqrt()
        # `estimate` is stabilised and in the image's own channels, such as RGB, which a denoiser
        # takes. `problem` may be in luminance and chroma. Neither has the image's trend.
        y = problem.y if model is None else to_channels(model.stabilise(to_pixels(problem.y)))
        estimate = to_pixels(filtered(y, problem.wiener_filter()))
        for sigma_ratio, weight in zip(sigma_ratios, self.setting("weight", y), strict=True):
            estimate = self._data_step(problem, model, estimate, weight / sigma_ratio**2)
            estimate = call_on_unit_range(self.denoiser, estimate, sigma * sigma_ratio)
        sharp = to_channels(estimate if model is None else model.unstabilise(estimate))
        return sharp + self._faint_events(problem, sharp)

    def _data_step(
        self, problem: Problem, model: NoiseModel | None, prior: Tensor, penalty: Tensor
    ) -> Tensor:
        """Fit the blurred image, at a cost of `penalty` for leaving `prior`."""
        blur, (to_channels, to_pixels) = problem.blur, conversions(problem.opponent)
        predicted = filtered(prior if model is None else model.unstabilise(prior), blur)
        residual = to_pixels(problem.misfit(to_channels(predicted)))
        if self.border != "periodic":
            update = boundary_update(residual, problem.size, power(blur), penalty, _CG_STEPS)
            residual = residual + self.setting("margin", prior) * update
        if model is None:
            return prior + filtered(residual, regularised_inverse(blur, penalty))
        return poisson_data_step(prior, predicted, residual, blur, penalty, *model)

    def _faint_events(self, problem: Problem, sharp: Tensor) -> Tensor:
        """Stars that the prior removed are still in the data residual. They stay blurred."""
        predicted, sigma = filtered(sharp, problem.blur), problem.sigma
        if problem.noise_map is not None:  # A star is tested against the noise of the sky.
            sigma = sigma * safe_sqrt(window_mean(problem.noise_map, 15))
        count = 1 if problem.opponent else sharp.shape[1]  # Chroma is not tested.
        denoised, noisy, sigma = [
            values.expand_as(sharp)[:, :count].flatten(0, 1)[:, None]
            for values in (predicted, predicted + problem.misfit(predicted), sigma)
        ]
        share = self.setting("faint_signal", sharp)
        events = with_faint_events(denoised, noisy, sigma, share) - denoised
        events = events.view(-1, count, *sharp.shape[2:])
        return F.pad(events, (0, 0) * (sharp.ndim - 2) + (0, sharp.shape[1] - count))

    def _noise_schedule(self, problem: Problem) -> tuple[Tensor, list[Tensor]]:
        """Return σ, and the ratio σₖ/σ for each iteration."""
        energy = channel_power(problem.y) if problem.power is None else problem.power
        variance = problem.sigma.square()
        if problem.opponent:
            energy, variance = energy.mean(1, keepdim=True), variance.mean(1, keepdim=True)
        # Without a floor the schedule is too steep at σ = 0. Boundary errors also act as noise.
        floored = torch.maximum(variance, 1e-5 * energy)
        log_contrast = torch.log1p(energy / safe_divisor(floored)) / 2
        exponents = [
            _FIRST + (_LAST - _FIRST) * k / max(1, self.steps - 1) for k in range(self.steps)
        ]
        factors = zip(self.setting("schedule", energy), exponents, strict=True)
        ratios = [factor * torch.exp(exponent * log_contrast) for factor, exponent in factors]
        return safe_sqrt(variance if self.border == "periodic" else floored), ratios
