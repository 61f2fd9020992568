"""Plug-and-play deconvolution by half-quadratic splitting, after Zhang et al. (2021)."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..base import Learnable
from ..compose.parts import call_on_unit_range, checked_part
from ..denoisers.learned_shrinkage import LearnedShrinkage
from ..inputs.arguments import Numbers, integer
from ..ops.color import from_opponent, to_opponent
from ..ops.guarded import nonzero, root
from ..ops.statistics import plane_power
from ..tunable import Tunable
from .deblurrer import Deblurrer, Problem
from .fourier import filtered, regularised_inverse

# Where the first and last σₖ lie between σ (0) and the image's deviation (1), on a log scale.
_FIRST, _LAST = 0.8, 0.25
_MOST_STEPS = 1000


class PlugAndPlayDeconvolution(Deblurrer):
    """Alternates between denoising the estimate and fitting it to the blurred image.

    From a Wiener estimate, step k finds x minimising ‖h∗x − y‖² + weight·(σ/σₖ)²·‖x − z‖², and then
    z = denoiser(x, σₖ). σₖ falls geometrically, between the image's deviation and σ.

    Args:
        denoiser: Any module; `LearnedShrinkage()` by default. One from another library gets images
            from 0 to 1, and σₖ on that scale if its `forward` takes one.
        schedule: A factor on σₖ: one number, or one a step.
        weight: One number, or one a step.

    Learnable: `sigma`, and per step `schedule` and `weight`.

    >>> import torchdenoise as td
    >>> sharp = torch.eye(4).repeat_interleave(12, 0).repeat_interleave(12, 1)
    >>> blurred = td.add_noise(td.psf.blur(sharp, td.psf.disk(2)), 0.005, seed=0)
    >>> restored = PlugAndPlayDeconvolution(td.psf.disk(2))(blurred)
    >>> bool(td.psnr(restored, sharp) > td.psnr(blurred, sharp) + 10)
    True
    """

    denoiser: Any

    def __init__(
        self,
        psf: Numbers,
        denoiser: nn.Module | None = None,
        *,
        steps: int = 6,
        schedule: Numbers = 1.0,
        weight: Numbers = 0.23,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
    ) -> None:
        shape = (integer("steps", steps, most=_MOST_STEPS),)
        settings = Tunable("schedule", schedule, shape), Tunable("weight", weight, shape)
        super().__init__(psf, border, sigma, color, learnable, *settings)
        self.steps, self.denoiser = steps, denoiser

    def _checked(self, name: str, value: Any) -> Any:
        if name == "steps":
            steps = integer(name, value, most=_MOST_STEPS)
            for setting in ("schedule", "weight"):
                self.settings[setting].resize(steps)
            return steps
        if name == "denoiser":
            return checked_part(
                name, LearnedShrinkage(color=self.color) if value is None else value
            )
        return super()._checked(name, value)

    def deconvolve(self, problem: Problem) -> Tensor:
        y, blur, sigma, _, (height, width), opponent = problem
        beyond = 0, y.shape[-1] - width, 0, y.shape[-2] - height
        observed = F.pad(y.new_ones(height, width), beyond)
        power, noise = plane_power(y), sigma * sigma
        if opponent:
            power, noise = power.mean(1, keepdim=True), noise.mean(1, keepdim=True)
        # With no noise to end at, the schedule would be too steep; and a guessed margin is noise.
        floored = torch.maximum(noise, 1e-5 * power)
        noise = noise if self.border == "periodic" else floored
        log_contrast = torch.log1p(power / nonzero(floored)) / 2
        schedule, weight = self.setting("schedule", y), self.setting("weight", y)
        z = filtered(y, problem.wiener_filter())
        for step in range(self.steps):
            share = _FIRST + (_LAST - _FIRST) * step / max(1, self.steps - 1)
            multiple = schedule[step] * torch.exp(share * log_contrast)
            # The margin was never seen, so it asks for no correction.
            misfit = observed * (y - filtered(z, blur))
            x = z + filtered(misfit, regularised_inverse(blur, weight[step] / multiple**2))
            x = from_opponent(x) if opponent else x
            z = call_on_unit_range(self.denoiser, x, root(noise) * multiple)
            z = to_opponent(z) if opponent else z
        return z
