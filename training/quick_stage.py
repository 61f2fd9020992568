"""A version of `Stage` that trains faster on one core. A test checks that the two are equal."""

from functools import cache

import torch
from fused import Depthwise, Energy, Fold, Patches, Shrink
from torch import Tensor, nn
from torch.nn import functional as F

from torchdenoise.denoisers.learned.bands import to_block_positions
from torchdenoise.denoisers.learned.stage import (
    Stage,
    StageInput,
    band_variances,
    broadcast_bands,
    local_ratio,
)
from torchdenoise.noise.profile import SCALES
from torchdenoise.ops.axes import add_spatial_axes, spatial_axes
from torchdenoise.ops.borders import last_axes, source_index


def make_quick(cascade: nn.Module) -> None:
    for part in cascade.modules():
        if isinstance(part, Stage):
            part.__class__ = QuickStage


class QuickStage(Stage):
    """A `Stage` with `(features, N, h, w)` maps, so that each product is a plain matrix product."""

    def forward(self, scene: StageInput, noise: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        dims, axes = noise.ndim - 2, spatial_axes(noise)
        analysis, synthesis = (f - f.mean(axes, True) for f in (self.analysis, self.synthesis))
        size = analysis.shape[-1]
        a, k, log_w, log_floor, *guide_weight = add_spatial_axes(self.constants, dims + 1).unbind(1)
        variances = band_variances(scene.spectrum, self.scales, analysis)
        precision = (scene.precision / broadcast_bands(variances)).transpose(0, 1)
        bank, synth = (to_block_positions(f).flatten(1) for f in (analysis, synthesis / size**dims))
        noisy, previous = _patches(scene.noisy, size), _patches(noise, size)

        energy, q = Energy.apply(_bands(bank, noisy - previous))
        inputs = evidence = torch.addcmul(log_floor.exp(), energy, precision).log()
        scaled = bank * k.flatten().repeat(2**dims)[:, None]
        numerator = _bands(bank + scaled, noisy)
        if self.guided:
            g = _bands(bank, noisy if scene.guide is scene.noisy else _patches(scene.guide, size))
            guide_energy = torch.addcmul(log_floor.exp(), g.square().mean(0), precision)
            cross = (q * g).mean(0) * precision
            inputs = torch.cat([evidence, guide_energy.log(), cross.abs().log1p()])
            guide_gain = local_ratio(cross.sum(0, True), guide_energy.sum(0, True))
            numerator = numerator.addcmul(g, guide_gain * guide_weight[0], value=-1)

        bias = _mixed(
            broadcast_bands(scene.spectrum.mean(-1).log()).transpose(0, 1),
            self.read[:, -SCALES - 1 :],
        )
        state = state.transpose(0, 1) + _times(self.read[:, : -SCALES - 1], inputs) + bias
        hidden = _mixed(Depthwise.apply(state, self.spread, self.dilation), self.gate).relu()
        state = _mixed(hidden, self.mix).add(state, alpha=0.5)
        ratio = _mixed(state, self.write) + Depthwise.apply(evidence, self.window, 1)
        ratio = F.hardtanh(ratio, -20, 20).exp()

        removed = Shrink.apply(numerator, q, ratio, precision * log_w.exp(), (a - k).flatten())
        mean = to_block_positions(torch.ones_like(synthesis[:1]) / size**dims).flatten(1)
        linear = (mean.T @ mean - synth.T @ scaled) @ previous.flatten(1)
        columns = torch.addmm(linear, synth.T, removed.flatten(2).flatten(0, 1))
        whole = Fold.apply(columns.view_as(previous), size + 1)
        return whole[last_axes([slice(size - 1, 1 - size)] * dims)], state.transpose(0, 1)


@cache
def _mirror(side: int, margin: int) -> Tensor:
    return torch.eye(side)[source_index(-margin, side + margin, side, "symmetric")]


def _patches(x: Tensor, size: int) -> Tensor:
    for dim in spatial_axes(x):
        x = (x.transpose(dim, -1) @ _mirror(x.shape[dim], size - 1).T).transpose(dim, -1)
    return Patches.apply(x, size + 1)


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ x.flatten(1)).view(-1, *x.shape[1:])


def _bands(filters: Tensor, patches: Tensor) -> Tensor:
    return _times(filters, patches).unflatten(0, (2 ** (patches.ndim - 2), -1))


def _mixed(x: Tensor, affine: Tensor) -> Tensor:
    return torch.addmm(affine[:, -1:], affine[:, :-1], x.flatten(1)).view(-1, *x.shape[1:])
