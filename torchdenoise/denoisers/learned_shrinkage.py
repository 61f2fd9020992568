"""Wiener-like shrinkage in learned filter banks."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..base import Denoiser, Learnable, View
from ..core.groups import in_groups
from ..core.level import Level
from ..core.shipped import freeze, load_shipped
from ..inputs.arguments import Numbers
from ..noise.profile import SCALES
from ..ops.borders import corner
from .learned.cascade import Cascade, chroma_cascade, luminance_cascade

FOLDER = Path(__file__).with_name("learned")
_GROUP = 2**18  # Pixels at a time: each has dozens of temporaries.


class LearnedShrinkage(Denoiser):
    """A few stages of undecimated filter bank, gain from local band energy, and synthesis.

    Six stages over three scales denoise grey or luminance; six smaller ones denoise chroma, guided
    by the denoised luminance. One set of 48,804 parameters, fitted on the Kodak images and
    generated ones, serves every σ, and the noise of real devices too.

    Learnable: `sigma`, and `filters`, which stands for all the parameters of the stages.

    >>> noisy = 0.5 + 0.1 * torch.randn(3, 64, 64)
    >>> bool(LearnedShrinkage()(noisy).std() < 0.02)
    True
    """

    _weights = ("filters",)
    _takes_profile = True
    _largest_tile = 2048

    def __init__(
        self, *, sigma: Numbers | None = None, color: str = "auto", learnable: Learnable = False
    ) -> None:
        super().__init__(sigma, color, learnable)
        self.luminance, self.chroma = luminance_cascade(), chroma_cascade()
        for name in ("luminance", "chroma"):
            load_shipped(getattr(self, name), FOLDER / f"{name}.safetensors")
            if not self._learns("filters"):
                freeze(getattr(self, name))

    @property
    def halo(self) -> int:
        return self.luminance.reach + self.chroma.reach

    @property
    def grid(self) -> int:
        return self.chroma.grid

    def _removed(self, view: View, level: Level, known: Any) -> Tensor:
        x = level.values
        count, channels = x.shape[:2]
        variance = level.sigma.square().expand(count, channels, -1, -1)
        spectrum = variance.new_ones(SCALES, 1) if view.spectrum is None else view.spectrum
        spectrum = spectrum.expand(count, channels, -1, -1)
        x = x - corner(x.detach(), (1, 1))  # The filters ignore an offset, but rounding does not.
        # Noise this far below the signal is none, and its reciprocal would overflow.
        least = (1e-12 * x.detach().abs().amax((2, 3), keepdim=True)).square()
        variance = torch.where(variance < least, 0.0, variance)
        if self.color == "independent" or channels != 3:
            return _noise_in(self.luminance, x, variance, spectrum)
        noise = _noise_in(self.luminance, x[:, :1], variance[:, :1], spectrum[:, :1])
        guide = (x[:, :1] - noise).expand_as(x[:, 1:])
        chroma = _noise_in(self.chroma, x[:, 1:], variance[:, 1:], spectrum[:, 1:], guide)
        return torch.cat([noise, chroma], 1)


def _noise_in(
    cascade: Cascade, x: Tensor, variance: Tensor, spectrum: Tensor, guide: Tensor | None = None
) -> Tensor:
    """Run a cascade on each plane of `(N, C, H, W)` images."""
    planes, variances = (value.flatten(0, 1)[:, None] for value in (x, variance))
    guides = None if guide is None else guide.flatten(0, 1)[:, None]
    noise = in_groups(cascade, planes, variances, spectrum.flatten(0, 1), guides, most=_GROUP)
    return noise.reshape(x.shape) * variance.detach().sign()
