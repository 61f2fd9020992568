"""One round of undecimated analysis, Wiener-like shrinkage and synthesis."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...backend.dispatch import primitive, recomputed
from ...noise.profile import SCALES
from ...ops.axes import over_space, spatial_axes
from ...ops.blocks import block_mean
from ...ops.convolution import convolve
from .bands import band_energies, shrink_bands


class StageInput(NamedTuple):
    """What the stages of one scale share. Maps have an entry for each block of coefficients.

    Attributes:
        noisy: `(N, 1, H, W)`, or `(N, 1, D, H, W)`.
        precision: The map of 1/σ².
        spectrum: `(N, SCALES, 3 or 1)` noise variances by scale and orientation, in units of σ². A
            volume has those for each slice of blocks, or for all at once, after `N`.
        guide: A second image for the stages that take one, such as the luminance of chroma.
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

    def __init__(self, size: int, width: int, dilation: int, guided: bool, dims: int = 2) -> None:
        super().__init__()
        self.dilation, bands = dilation, size**dims - 1
        self.analysis, self.synthesis = (_blank(bands, *[size] * dims) for _ in range(2))
        # Logits of how much of each band's noise comes from each scale of the spectrum.
        self.scales = _blank(bands, SCALES)
        # a, k, log w, the log of the energy's floor, and the weight of the guide's prediction.
        self.constants = _blank(bands, 4 + guided)
        # Weights, each with the bias as its last column.
        self.read = _blank(width, bands * (1 + 2 * guided) + SCALES + 1)
        self.spread = _blank(width, 3**dims + 1)
        self.gate, self.mix = _blank(width, width + 1), _blank(width, width + 1)
        self.write = _blank(bands, width + 1)
        self.window = _blank(bands, 3**dims + 1)

    @property
    def guided(self) -> bool:
        return self.constants.shape[1] > 4

    def forward(self, scene: StageInput, noise: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        weights = [getattr(self, name).to(noise) for name in Weights._fields]
        guide = scene.guide if self.guided else None
        return refine(self.dilation, noise, state, *scene[:-1], guide, *weights)


class Weights(NamedTuple):
    analysis: Tensor
    synthesis: Tensor
    scales: Tensor
    constants: Tensor
    read: Tensor
    spread: Tensor
    gate: Tensor
    mix: Tensor
    write: Tensor
    window: Tensor


@recomputed
@primitive()
def refine(dilation: int, noise: Tensor, state: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    scene, own = (
        StageInput(*rest[: len(StageInput._fields)]),
        Weights(*rest[len(StageInput._fields) :]),
    )
    dims, axes = noise.ndim - 2, spatial_axes(noise)
    analysis, synthesis = (f - f.mean(axes, keepdim=True) for f in (own.analysis, own.synthesis))
    a, k, log_w = own.constants[:, :3].unbind(1)
    variances = band_variances(scene.spectrum, own.scales, analysis)
    precision, image = scene.precision / by_band(variances), scene.noisy - noise
    # Each step is a function, so that its maps are freed before the next makes its own.
    evidence, following = _evidence(own, band_energies(image, scene.guide, analysis), precision)
    state = _informed(own, state, evidence, scene.spectrum, dilation)
    ratio = _signal_to_noise(own, state, evidence[:, : len(analysis)])
    weight = ratio * (precision * over_space(log_w.exp(), dims))
    terms = analysis, synthesis, a, k, ratio, weight, following
    return shrink_bands(image, noise, scene.guide, *terms), state


def _evidence(
    own: Weights, energies: tuple[Tensor, ...], precision: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Log energies over the noise; and the factor by which a guide's bands predict ours."""
    dims = precision.ndim - 2
    floor = over_space(own.constants[:, 3].exp(), dims)
    evidence = torch.addcmul(floor, energies[0], precision).log()
    if len(energies) == 1:
        return evidence, None
    guide, cross = torch.addcmul(floor, energies[1], precision), energies[2] * precision
    following = nearby_ratio(cross.sum(1, True), guide.sum(1, True))
    following = following * over_space(own.constants[:, 4], dims)
    return torch.cat([evidence, guide.log(), cross.abs().log1p()], 1), following


def nearby_ratio(above: Tensor, below: Tensor) -> Tensor:
    """The ratio of two maps' sums over each block and its neighbours."""
    dims = above.ndim - 2
    sums = [block_mean(F.pad(v, (1, 1) * dims), (3,) * dims, 1) for v in (above, below)]
    return sums[0] / sums[1]


def _informed(
    own: Weights, state: Tensor, evidence: Tensor, spectrum: Tensor, dilation: int
) -> Tensor:
    dims = state.ndim - 2
    tilt = F.linear(spectrum.mean(-1).log(), own.read[:, -SCALES - 1 : -1], own.read[:, -1])
    state = _dense(state + by_band(tilt), own.read[:, : -SCALES - 1], evidence)
    hidden = _filter_channels(state, own.spread[:, :-1], own.spread[:, -1], dilation)
    hidden = _dense(over_space(own.gate[None, :, -1], dims), own.gate[:, :-1], hidden).relu()
    return _dense(over_space(own.mix[:, -1], dims).add(state, alpha=0.5), own.mix[:, :-1], hidden)


def _signal_to_noise(own: Weights, state: Tensor, evidence: Tensor) -> Tensor:
    logs = _filter_channels(evidence, own.window[:, :-1], own.window[:, -1] + own.write[:, -1], 1)
    logs = _dense(logs, own.write[:, :-1], state)
    return F.hardtanh(logs, -20, 20).exp()


def band_variances(spectrum: Tensor, scales: Tensor, filters: Tensor) -> Tensor:
    """`(N, B)` the noise that each filter lets through, by its mix of scales and orientations."""
    by_orientation = scales.softmax(1) @ spectrum
    if spectrum.shape[-1] == 1:
        return by_orientation[..., 0]
    # A filter's curvature down, across and both ways tells which of LH, HL and HH it is like.
    down, across = filters.diff(dim=-2), filters.diff(dim=-1)
    curvatures = down.diff(dim=-2), across.diff(dim=-1), 1.2 * down.diff(dim=-1)
    likeness = torch.stack([c.square().flatten(1).mean(1) for c in curvatures], 1).square() + 1e-12
    return (by_orientation * likeness).sum(-1) / likeness.sum(1)


def by_band(values: Tensor) -> Tensor:
    """`(N, B)`, or `(N, slices, B)`, shaped to broadcast to the maps."""
    return values.movedim(-1, 1)[..., None, None]


def _blank(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape))


def _filter_channels(x: Tensor, taps: Tensor, bias: Tensor, dilation: int) -> Tensor:
    """Each channel through its own three taps a side. Beyond the borders lie zeros."""
    taps, bias = taps.reshape(-1, 1, *[3] * (x.ndim - 2)), bias.contiguous()
    return convolve(x, taps, bias, padding=dilation, dilation=dilation, groups=len(taps))


def _dense(onto: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """`onto` plus the channels of `x` mixed by `weights`."""
    result = torch.baddbmm(onto.flatten(2), weights.expand(x.shape[0], -1, -1), x.flatten(2))
    return result.unflatten(2, x.shape[2:])
