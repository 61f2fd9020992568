"""Wiener-like shrinkage in learned filter banks."""

import torch
from torch import Tensor

from ..base import Learnable, MultiscaleDenoiser
from ..inputs.arguments import Numbers
from ..noise.profile import SCALES
from ..ops.dispatch import is_eager
from ..ops.groups import in_groups
from ..ops.survey import WHOLE, Survey
from ..ops.tiles import in_tiles, tiles
from .learned.cascade import Cascade, chroma_cascade, luminance_cascade
from .learned.parameters import load_shipped

_TILE = 2048
_GROUP = 2**18  # Pixels at a time: each has dozens of temporaries.


class LearnedShrinkage(MultiscaleDenoiser):
    """A few stages of undecimated filter bank, gain from local band energy, and synthesis.

    Six stages over three scales denoise grey or luminance; six smaller ones denoise chroma, guided
    by the denoised luminance. One set of 48,804 parameters, fitted on the Kodak images, serves
    every σ, and correlated noise too.

    Learnable: `sigma`, and `filters`, which stands for all the parameters of the stages.

    >>> noisy = 0.5 + 0.1 * torch.randn(3, 64, 64)
    >>> bool(LearnedShrinkage()(noisy).std() < 0.02)
    True
    """

    _weights = ("filters",)

    def __init__(
        self, *, sigma: Numbers | None = None, color: str = "auto", learnable: Learnable = False
    ) -> None:
        super().__init__(sigma, color, learnable)
        self.luminance, self.chroma = luminance_cascade(), chroma_cascade()
        for name in ("luminance", "chroma"):
            load_shipped(getattr(self, name), name, self._learns("filters"))

    def _footprint(self) -> tuple[int, int]:
        return self.luminance.reach + self.chroma.reach, self.chroma.grid

    def _residual(
        self, x: Tensor, sigma: Tensor, spectrum: Tensor | None = None, survey: Survey = WHOLE
    ) -> Tensor:
        count, channels = x.shape[:2]
        variance = (sigma * sigma).expand(count, channels, -1, -1)
        spectrum = x.new_ones((count, channels, SCALES)) if spectrum is None else spectrum
        spectrum = spectrum.expand(count, channels, SCALES)
        x = (
            x - x[..., :1, :1].detach()
        )  # The filters ignore an offset, but their rounding does not.
        if self.color == "independent" or channels != 3:
            return _noise_in(self.luminance, x, variance, spectrum)
        noise = _noise_in(self.luminance, x[:, :1], variance[:, :1], spectrum[:, :1])
        guide = x[:, :1] - noise
        colours = [
            _noise_in(
                self.chroma, x[:, c : c + 1], variance[:, c : c + 1], spectrum[:, c : c + 1], guide
            )
            for c in (1, 2)
        ]
        return torch.cat([noise, *colours], 1)


def _noise_in(
    cascade: Cascade, x: Tensor, variance: Tensor, spectrum: Tensor, guide: Tensor | None = None
) -> Tensor:
    """Run a cascade on each plane of `(N, C, H, W)` images, within bounded memory."""
    height, width = x.shape[-2:]
    tile = _TILE if is_eager(x) else max(height, width)
    layout = tiles(height, width, tile, cascade.reach, cascade.grid)

    def run(planes: Tensor, variance: Tensor, spectrum: Tensor, guide: Tensor | None) -> Tensor:
        return in_tiles(lambda y, v, g: cascade(y, v, spectrum, g), layout, planes, variance, guide)

    planes, variances = (value.flatten(0, 1)[:, None] for value in (x, variance))
    noise = in_groups(run, planes, variances, spectrum.flatten(0, 1), guide, most=_GROUP)
    return noise.reshape(x.shape) * variance.detach().sign()
