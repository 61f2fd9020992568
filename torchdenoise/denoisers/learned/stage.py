"""One round of undecimated analysis, Wiener-like shrinkage and synthesis."""

import math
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


def cosine_filters(size: int) -> tuple[Tensor, Tensor]:
    """The 2-D DCT basis without its constant, and each filter's frequency as a share of Nyquist."""
    k = torch.arange(float(size))
    basis = F.normalize(torch.cos(math.pi * (k + 0.5) * k[:, None] / size), dim=1)
    frequencies = torch.hypot(k[:, None], k).flatten() / size
    return torch.kron(basis, basis)[1:].reshape(-1, size, size), frequencies[1:]


class Stage(nn.Module):
    """Refines an estimate n of the noise in y.

    With c the bands of y and q those of y − n, the new estimate is the synthesis of
    (c + a·q + k·(c − q))/(1 + V·(1 + w·q²/σ²)), less k·(c − q), plus the local mean of n. V acts as
    a signal-to-noise ratio. It comes from the log band energies nearby, through a small state that
    passes from stage to stage.
    """

    def __init__(self, size: int, width: int, scale: int, dilation: int, guided: bool) -> None:
        super().__init__()
        filters, frequencies = cosine_filters(size)
        bands = len(filters)
        self.dilation = dilation
        self.analysis, self.synthesis = nn.Parameter(filters), nn.Parameter(filters.clone())
        # Logits of how much of each band's noise comes from each scale of the spectrum.
        own_scale = (scale - 0.5 - frequencies.log2()).clamp(0, SCALES - 1)
        self.scales = nn.Parameter(-2 * (torch.arange(SCALES) - own_scale[:, None]) ** 2)
        # a, k, log w, the log of the energy's floor, and the weight of the guide's prediction.
        self.constants = nn.Parameter(
            torch.tensor([0.0, 0, -2, -2, 0][: 4 + guided]).repeat(bands, 1)
        )
        self.read = _affine(width, bands * (1 + 2 * guided) + SCALES)
        self.spread = _affine(width, 9)
        self.gate = _affine(width, width)
        self.mix = _affine(width, width, 0.3)
        self.write = _affine(bands, width, 0.0)
        self.window = nn.Parameter(torch.tensor([1 / 9] * 9 + [-0.5]).repeat(bands, 1))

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


def _affine(outputs: int, inputs: int, scale: float = 1.0) -> nn.Parameter:
    """Weights, with the bias as their last column."""
    return nn.Parameter(
        torch.empty(outputs, inputs + 1).uniform_(-1, 1) * scale / math.sqrt(inputs)
    )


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
