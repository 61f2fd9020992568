"""Plug-and-play deconvolution by half-quadratic splitting, after Zhang et al. (2021)."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..compose.parts import call_on_unit_range, checked_part
from ..core.settings import Learnable
from ..denoisers.learned_shrinkage import LearnedShrinkage
from ..inputs.arguments import Numbers, integer
from ..inputs.docstrings import with_shared_arguments
from ..ops.color import conversions, identity
from ..ops.guarded import safe_divisor, safe_sqrt
from ..ops.statistics import channel_power
from ..tunable import Tunable
from .common.boundary import boundary_update
from .common.deblurrer import Deblurrer
from .common.fourier import filtered, power, regularised_inverse
from .common.poisson_data_step import fitted, noise_line
from .common.problem import Problem

# Where the first and last σₖ lie between σ (0) and the image's deviation (1), on a log scale.
_FIRST, _LAST = 0.8, 0.25
_MOST_STEPS = 1000
_MARGIN_STEPS = 3


@with_shared_arguments
class PlugAndPlayDeconvolution(Deblurrer):
    """Alternates between denoising the estimate and fitting it to the blurred image.

    From a Wiener estimate, step k finds x minimising ‖h∗x − y‖² + weight·(σ/σₖ)²·‖x − z‖², and then
    z = denoiser(x, σₖ). σₖ falls geometrically, between the image's deviation and σ. Where
    the noise rises with brightness, as that of photons does, both act on Anscombe's root of the
    image, which also keeps it above black.

    Args:
        denoiser: Any module; by default a `LearnedShrinkage` that follows `color`. One from another
            library gets images from 0 to 1, and σₖ on that scale if its `forward` takes one.
        steps: How many times to fit and denoise.
        schedule: A factor on σₖ: one number, or one a step.
        weight: How firmly x is held to z: one number, or one a step.
        margin: A factor on each step's change to what lies past the borders; 0 leaves it out. A
            module that was stored without it opens with 0.

    Learnable: `sigma`, `margin`, and per step `schedule` and `weight`.

    References:
        Zhang et al. (2021).

    Examples:
        >>> import torch, torchdenoise as td
        >>> psf = td.psf.disk(2)
        >>> blurred = td.add_noise(td.psf.blur(torch.ones(48, 48).tril(), psf), 0.01)
        >>> sharp = td.PlugAndPlayDeconvolution(psf)(blurred)
        >>> quicker = td.PlugAndPlayDeconvolution(psf, td.BivariateShrink(), steps=3)(blurred)
    """

    denoiser: Any
    _has_default_denoiser = False

    def __init__(
        self,
        psf: Numbers,
        denoiser: nn.Module | None = None,
        *,
        steps: int = 6,
        schedule: Numbers = 1.1,
        weight: Numbers = 0.23,
        margin: Numbers = 1.0,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        shape = (integer("steps", steps, most=_MOST_STEPS),)
        settings = (
            Tunable("schedule", schedule, shape),
            Tunable("weight", weight, shape),
            Tunable("margin", margin, (), zero=True),
        )
        super().__init__(psf, border, sigma, color, learnable, *settings, spatial_dims=spatial_dims)
        self.steps, self.denoiser = steps, denoiser

    def _checked(self, name: str, value: Any) -> Any:
        if name == "steps":
            steps = integer(name, value, most=_MOST_STEPS)
            for setting in ("schedule", "weight"):
                self.settings[setting].resize(steps)
            return steps
        if name == "denoiser":
            default = partial(LearnedShrinkage, color=self.color, spatial_dims=self._spatial_ndim)
            denoiser = default() if value is None else checked_part(name, value, self._spatial_ndim)
            self._has_default_denoiser = value is None
            return denoiser
        value = super()._checked(name, value)
        if name == "color" and self._has_default_denoiser:
            self.denoiser.color = value
        return value

    def deconvolve(self, problem: Problem) -> Tensor:
        blur, (level, multiples) = problem.blur, self._levels(problem)
        to_channels, to_pixels = conversions(problem.opponent)
        y, line = to_pixels(problem.y), noise_line(problem)
        stabilised, restored = (
            (identity, identity) if line is None else (line.stabilised, line.restored)
        )
        level = level if line is None else level * line.by_place.sqrt()

        passed = power(blur)
        z = to_pixels(filtered(to_channels(stabilised(y)), problem.wiener_filter()))
        for multiple, weight in zip(multiples, self.setting("weight", y), strict=True):
            predicted, penalty = filtered(restored(z), blur), weight / multiple**2
            misfit = to_pixels(problem.misfit(to_channels(predicted)))
            if self.border != "periodic":
                freed = boundary_update(misfit, problem.size, passed, penalty, _MARGIN_STEPS)
                misfit = misfit + self.setting("margin", y) * freed
            if line is None:
                x = z + filtered(misfit, regularised_inverse(blur, penalty))
            else:
                x = fitted(z, predicted, misfit, blur, penalty, *line)
            z = call_on_unit_range(self.denoiser, x, level * multiple)
        return to_channels(restored(z))

    def _levels(self, problem: Problem) -> tuple[Tensor, list[Tensor]]:
        """σ, and each step's σₖ/σ."""
        energy = channel_power(problem.y) if problem.power is None else problem.power
        noise = problem.sigma.square()
        if problem.opponent:
            energy, noise = energy.mean(1, keepdim=True), noise.mean(1, keepdim=True)
        # With no noise to end at, the schedule would be too steep; and a guessed margin is noise.
        floored = torch.maximum(noise, 1e-5 * energy)
        log_contrast = torch.log1p(energy / safe_divisor(floored)) / 2
        shares = [_FIRST + (_LAST - _FIRST) * k / max(1, self.steps - 1) for k in range(self.steps)]
        factors = zip(self.setting("schedule", energy), shares, strict=True)
        multiples = [factor * torch.exp(share * log_contrast) for factor, share in factors]
        return safe_sqrt(noise if self.border == "periodic" else floored), multiples
