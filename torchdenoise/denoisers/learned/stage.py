"""One round of undecimated analysis, Wiener-like shrinkage and synthesis."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...noise.profile import SCALES
from ...ops.block_filters import Bands, Shrinkage


class Scene(NamedTuple):
    """What the stages of one scale share. Maps have an entry for each 2×2 block of coefficients.

    Attributes:
        noisy: `(N, 1, H, W)`.
        precision: The map of 1/σ².
        spectrum: `(N, SCALES)` noise variances, from fine to coarse, in units of σ².
        guide: The denoised luminance, when `noisy` is chroma.
    """

    noisy: Tensor
    precision: Tensor
    spectrum: Tensor
    guide: Tensor | None


class Stage(nn.Module):
    """Refines an estimate n of the noise in y.

    With c the bands of y and q those of y − n, the new estimate is the synthesis of
    (c + a·q + k·(c − q))/(1 + V·(1 + w·q²/σ²)), less k·(c − q), plus the local mean of n. V acts as
    a signal-to-noise ratio. It comes from the log band energies nearby, through a small state that
    passes from stage to stage.
    """

    def __init__(self, size: int, width: int, dilation: int, guided: bool) -> None:
        super().__init__()
        self.dilation, bands = dilation, size**2 - 1
        self.analysis, self.synthesis = _blank(bands, size, size), _blank(bands, size, size)
        # Logits of how much of each band's noise comes from each scale of the spectrum.
        self.scales = _blank(bands, SCALES)
        # a, k, log w, the log of the energy's floor, and the weight of the guide's prediction.
        self.constants = _blank(bands, 4 + guided)
        # Weights, each with the bias as its last column.
        self.read = _blank(width, bands * (1 + 2 * guided) + SCALES + 1)
        self.spread = _blank(width, 9 + 1)
        self.gate, self.mix = _blank(width, width + 1), _blank(width, width + 1)
        self.write = _blank(bands, width + 1)
        self.window = _blank(bands, 9 + 1)

    def forward(self, scene: Scene, noise: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        analysis, synthesis = (
            f - f.mean((1, 2), keepdim=True)
            for f in (self.analysis.to(noise), self.synthesis.to(noise))
        )
        a, k, log_w, log_floor, *trust = self.constants.to(noise).unbind(1)
        variances = scene.spectrum @ self.scales.to(noise).softmax(1).T
        precision = scene.precision / variances[..., None, None]
        floor = log_floor.exp()[:, None, None]

        bands, energy = Bands.of(scene.noisy - noise, analysis, scene.guide)
        evidence = torch.addcmul(floor, energy[0], precision).log()
        inputs, following = [evidence], None
        if scene.guide is not None:
            guide_energy, cross = torch.addcmul(floor, energy[1], precision), energy[2] * precision
            inputs += [guide_energy.log(), cross.abs().log1p()]
            # Where colour follows brightness, the guide's bands predict ours, by this factor.
            totals = [F.avg_pool2d(v.sum(1, keepdim=True), 3, 1, 1) for v in (cross, guide_energy)]
            following = totals[0] / totals[1] * trust[0][:, None, None]

        read = self.read.to(noise)
        tilt = scene.spectrum.log() @ read[:, -SCALES - 1 : -1].T + read[:, -1]
        state = state + _dense(
            evidence if len(inputs) == 1 else torch.cat(inputs, 1), read[:, : -SCALES - 1], tilt
        )
        hidden = _mixed(_filtered(state, self.spread, self.dilation), self.gate).relu()
        state = _mixed(hidden, self.mix).add(state, alpha=0.5)
        ratio = (
            (_mixed(state, self.write) + _filtered(evidence, self.window, 1)).clamp(-20, 20).exp()
        )

        weight = ratio * precision * log_w.exp()[:, None, None]
        return bands.shrink(
            scene.noisy, noise, Shrinkage(synthesis, a, k, ratio, weight, following)
        ), state


def _blank(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape))


def _dense(x: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
    result = torch.baddbmm(bias[..., None], weights.expand(len(x), -1, -1), x.flatten(2))
    return result.reshape(len(x), -1, *x.shape[2:])


def _mixed(x: Tensor, affine: Tensor) -> Tensor:
    affine = affine.to(x)
    return _dense(x, affine[:, :-1], affine[:, -1])


def _filtered(x: Tensor, affine: Tensor, dilation: int) -> Tensor:
    """Each channel through its own 3×3 filter."""
    affine = affine.to(x)
    taps = affine[:, :-1].reshape(-1, 1, 3, 3)
    return F.conv2d(x, taps, affine[:, -1].contiguous(), 1, dilation, dilation, len(taps))
