"""One round of undecimated analysis, Wiener-like shrinkage and synthesis."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...backend.dispatch import checkpointed, pointwise, primitive
from ...noise.profile import SCALES
from ...ops.axes import add_spatial_axes, spatial_axes
from ...ops.blocks import block_mean
from ...ops.depthwise import filter_channels
from .bands import band_energies, shrink_bands


class StageInput(NamedTuple):
    """The inputs shared by the stages of one scale. A map has one entry per coefficient block.

    Attributes:
        noisy: `(N, 1, H, W)`, or `(N, 1, D, H, W)`.
        precision: The map of 1/σ².
        spectrum: `(N, SCALES, 3 or 1)` noise variances by scale and orientation, in units of σ².
            For a volume, an axis after `N` has one entry per slice of blocks, or one for all.
        guide: A second image for the stages that take one, such as luminance when denoising chroma.
    """

    noisy: Tensor
    precision: Tensor
    spectrum: Tensor
    guide: Tensor | None


class Stage(nn.Module):
    """Refines an estimate n of the noise in y.

    With c the bands of y and q those of y − n, the new estimate is the synthesis of
    (c + a·q + k·(c − q))/(1 + V·(1 + w·q²/σ²)), minus k·(c − q), plus the local mean of n. V acts
    as a signal-to-noise ratio. It comes from the log band energies nearby, through a small state
    that passes from stage to stage.
    """

    def __init__(self, size: int, width: int, dilation: int, guided: bool, dims: int = 2) -> None:
        super().__init__()
        self.dilation, bands = dilation, size**dims - 1
        self.analysis, self.synthesis = (_zeros(bands, *[size] * dims) for _ in range(2))
        # Logits of the fraction of each band's noise that comes from each scale of the spectrum.
        self.scales = _zeros(bands, SCALES)
        # a, k, log w, the log of the energy's floor, and the weight of the guide's prediction.
        self.constants = _zeros(bands, 4 + guided)
        # Weights, each with the bias as its last column.
        self.read = _zeros(width, bands * (1 + 2 * guided) + SCALES + 1)
        self.spread = _zeros(width, 3**dims + 1)
        self.gate, self.mix = _zeros(width, width + 1), _zeros(width, width + 1)
        self.write = _zeros(bands, width + 1)
        self.window = _zeros(bands, 3**dims + 1)

    @property
    def guided(self) -> bool:
        return self.constants.shape[1] > 4

    def forward(self, inputs: StageInput, noise: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        weights = [getattr(self, name).to(noise) for name in Weights._fields]
        guide = inputs.guide if self.guided else None
        return refine(self.dilation, noise, state, *inputs[:-1], guide, *weights)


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


@primitive(backward="kernel")
@checkpointed
def refine(dilation: int, noise: Tensor, state: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    state, *terms = state_and_shrinkage(dilation, noise, state, *rest)
    return shrink_bands(*terms), state


def state_and_shrinkage(dilation: int, noise: Tensor, state: Tensor, *rest: Any) -> tuple[Any, ...]:
    """Return the new state, and then the arguments of `shrink_bands`."""
    count = len(StageInput._fields)
    inputs, params = StageInput(*rest[:count]), Weights(*rest[count:])
    dims, axes = noise.ndim - 2, spatial_axes(noise)
    banks = params.analysis, params.synthesis
    analysis, synthesis = (f - f.mean(axes, keepdim=True) for f in banks)
    a, k, log_w = params.constants[:, :3].unbind(1)
    variances = band_variances(inputs.spectrum, params.scales, analysis)
    precision, image = inputs.precision / broadcast_bands(variances), inputs.noisy - noise
    # Each step is a function, so that its maps are freed before the next makes its own.
    features, guide_gain = _features(
        params, band_energies(image, inputs.guide, analysis), precision
    )
    state = _update_state(params, state, features, inputs.spectrum, dilation)
    logs = _log_signal_to_noise(params, state, features[:, : len(analysis)])
    ratio, weight = _ratio_and_weight(logs, precision, add_spatial_axes(log_w.exp(), dims))
    return state, image, noise, inputs.guide, analysis, synthesis, a, k, ratio, weight, guide_gain


@pointwise
def _ratio_and_weight(logs: Tensor, precision: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    ratio = logs.clamp(-20, 20).exp()
    return ratio, ratio * (precision * w)


@pointwise
def _log_energy(energy: Tensor, precision: Tensor, floor: Tensor) -> Tensor:
    return torch.addcmul(floor, energy, precision).log()


def _features(
    params: Weights, energies: tuple[Tensor, ...], precision: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Return the log band energies relative to the noise, and the gain of the guide's bands."""
    dims = precision.ndim - 2
    floor = add_spatial_axes(params.constants[:, 3].exp(), dims)
    features = _log_energy(energies[0], precision, floor)
    if len(energies) == 1:
        return features, None
    guide, cross = torch.addcmul(floor, energies[1], precision), energies[2] * precision
    guide_gain = local_ratio(cross.sum(1, True), guide.sum(1, True))
    guide_gain = guide_gain * add_spatial_axes(params.constants[:, 4], dims)
    return torch.cat([features, guide.log(), cross.abs().log1p()], 1), guide_gain


def local_ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Return the ratio of two maps, each summed over a block and its neighbours."""
    dims = numerator.ndim - 2
    sums = [block_mean(F.pad(v, (1, 1) * dims), (3,) * dims, 1) for v in (numerator, denominator)]
    return sums[0] / sums[1]


def _update_state(
    params: Weights, state: Tensor, features: Tensor, spectrum: Tensor, dilation: int
) -> Tensor:
    dims = state.ndim - 2
    bias = F.linear(spectrum.mean(-1).log(), params.read[:, -SCALES - 1 : -1], params.read[:, -1])
    state = _dense(state + broadcast_bands(bias), params.read[:, : -SCALES - 1], features)
    hidden = filter_channels(state, params.spread, dilation)
    hidden = _dense(
        add_spatial_axes(params.gate[None, :, -1], dims), params.gate[:, :-1], hidden
    ).relu()
    skip = add_spatial_axes(params.mix[:, -1], dims).add(state, alpha=0.5)
    return _dense(skip, params.mix[:, :-1], hidden)


def _log_signal_to_noise(params: Weights, state: Tensor, features: Tensor) -> Tensor:
    window = params.window + F.pad(params.write[:, -1:], (params.window.shape[1] - 1, 0))
    return _dense(filter_channels(features, window, 1), params.write[:, :-1], state)


def band_variances(spectrum: Tensor, scales: Tensor, filters: Tensor) -> Tensor:
    """Return each filter's `(N, B)` noise variance, from its mix of scales and orientations."""
    by_orientation = scales.softmax(1) @ spectrum
    if spectrum.shape[-1] == 1:
        return by_orientation[..., 0]
    # A filter's vertical, horizontal and mixed curvatures measure its similarity to LH, HL and HH.
    down, across = filters.diff(dim=-2), filters.diff(dim=-1)
    curvatures = down.diff(dim=-2), across.diff(dim=-1), 1.2 * down.diff(dim=-1)
    affinity = torch.stack([c.square().flatten(1).mean(1) for c in curvatures], 1).square() + 1e-12
    return (by_orientation * affinity).sum(-1) / affinity.sum(1)


def broadcast_bands(values: Tensor) -> Tensor:
    """Reshape `(N, B)` or `(N, slices, B)` values so that they broadcast to the maps."""
    return values.movedim(-1, 1)[..., None, None]


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape))


def _dense(base: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """Return `base` plus a 1×1 convolution of `x` with `weights`."""
    result = torch.baddbmm(base.flatten(2), weights.expand(x.shape[0], -1, -1), x.flatten(2))
    return result.unflatten(2, x.shape[2:])
