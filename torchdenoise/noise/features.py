"""The noise estimator's input: features of each block, invariant to image scale and offset."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.dispatch import pointwise
from ..ops.blocks import block_mean
from ..ops.borders import pad_to_multiple
from ..ops.color import to_opponent
from ..ops.filterbank import analyse
from ..ops.geometry import FilterBank, Taps
from ..ops.guarded import safe_divisor, square
from ..ops.windows import window_mean
from .profile import SCALES, local_brightness

BLOCK = 8
ENERGIES = 3 * SCALES * 3  # The first features: log energies by channel, scale and orientation.
FEATURES = ENERGIES + 37
_PATCH = 2 * BLOCK
_RINGS = (1.5, 3.5), (3.5, 5.5), (5.5, 8.5), (8.5, 12)  # In cycles per patch.
_MAX_COUNT = 1024  # More blocks than this do not make the estimate more certain.


class BlockFeatures(NamedTuple):
    """The features of `(N, 1 or 3, H, W)` images whose sides are multiples of 16.

    Attributes:
        features: `(N, H/8, W/8, FEATURES)`. A grey image has zeros for the chroma features.
        brightness: `(N, H/8, W/8)`, from 0 at `darkest` to 1 at `brightest`.
        level: `(N, 1, 1, 1)` the typical energy, which is the unit of the features.
        darkest, brightest: `(N, 1, 1, 1)` the extremes of the local mean of grey or luminance.
        extremes, at_extremes: `(N, 2)` the minimum and maximum, and the fraction of values at each.
        energies, varies: From `block_energies`, in the image's units, and `varying_share`.
    """

    features: Tensor
    brightness: Tensor
    level: Tensor
    darkest: Tensor
    brightest: Tensor
    extremes: Tensor
    at_extremes: Tensor
    energies: Tensor
    varies: Tensor


def detail_bands(channels: Tensor, taps: Taps) -> list[Tensor]:
    """Return each scale's `(N, C, 3, h, w)` bands, sampled twice as densely as by the DWT."""
    scales = []
    for _ in range(SCALES):
        size = channels.shape[-2], channels.shape[-1]
        low, high = analyse(channels, FilterBank(taps, size, size, len(taps[0]) // 2, "symmetric"))
        channels = low[..., ::2, ::2]
        scales.append(high)
    return scales


def mean_pool(x: Tensor, side: int) -> Tensor:
    return x if side == 1 else block_mean(x, (side, side))


def mean_3x3(x: Tensor) -> Tensor:
    """Return the 3×3 local mean of `(N, C, h, w)` maps."""
    return F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)


def block_energies(bands: list[Tensor]) -> Tensor:
    """Return the mean square of each band in each block, as `(N, C, SCALES, 3, h, w)`."""
    energies = [mean_pool(square(high), BLOCK >> scale) for scale, high in enumerate(bands)]
    # The coarsest scale has only one coefficient per block, so it is smoothed.
    energies[-1] = mean_3x3(energies[-1].flatten(1, 2)).reshape(energies[-1].shape)
    return torch.stack(energies, 2)


def varying_share(x: Tensor) -> Tensor:
    """Return the share of each block's values that differ from a neighbour."""
    return mean_pool(_differs(x, x.roll(1, -1), x.roll(1, -2)), BLOCK).mean(1, keepdim=True)


def in_whole_blocks(x: Tensor) -> Tensor:
    """Crop the sides to multiples of 16, or pad them if they are shorter."""
    for dim in (-2, -1):
        x = x.narrow(dim, 0, x.shape[dim] // _PATCH * _PATCH or x.shape[dim])
    return pad_to_multiple(x, (_PATCH, _PATCH))


def describe_blocks(x: Tensor, taps: Taps) -> BlockFeatures:
    """Compute the features of each block. `taps` are the analysis filters of `WAVELET`."""
    colour = x.shape[1] == 3
    corner = x[:, :1, :1, :1]
    channels = to_opponent(x - corner) if colour else x - corner
    local = local_brightness(channels, True)
    darkest, brightest = (f(local, (-2, -1), keepdim=True) for f in (torch.amin, torch.amax))
    extremes = x.amin((1, 2, 3), True), x.amax((1, 2, 3), True)
    span = safe_divisor(brightest - darkest + 1e-3 * (extremes[1] - extremes[0]))
    channels, local = channels / span, (local - darkest) / span
    bands = detail_bands(channels, taps)
    energies = block_energies(bands)

    varies = varying_share(x)
    weights = varies**4 + 1e-4
    logs = (energies[:, :1, :2].mean((2, 3)) + 1e-13).log()
    level = ((weights * logs).sum((2, 3), True) / weights.sum((2, 3), True)).exp()

    def log(energy: Tensor) -> Tensor:
        return (energy / level + 1e-4).log()

    def pad_chroma(maps: Tensor) -> Tensor:
        """Pad the maps of a grey image with zeros for the two chroma channels."""
        return maps if colour else torch.cat([maps, *[torch.zeros_like(maps)] * 2], 1)

    features = [pad_chroma(log(energies.flatten(1, 3))) / 4]
    for scale, high in enumerate(bands[:2]):
        side, energy = BLOCK >> scale, energies[:, :, scale].mean(2)
        # Edges and specks have a higher ratio of RMS to mean magnitude than noise has.
        magnitude = mean_pool(_mean_magnitude(*high.unbind(2)), side)
        features.append(pad_chroma(log(energy) - log(magnitude**2)) - 0.5)
        # Image content is correlated between luminance and chroma, but noise rarely is.
        if colour:
            cross = mean_pool(_mean_product(*high[:, :1].unbind(2), *high[:, 1:].unbind(2)), side)
            power = energy + 1e-4 * level
            features.append(2 * cross.abs() / (power[:, :1].sqrt() * power[:, 1:].sqrt()))
        else:
            features.append(torch.cat([torch.zeros_like(energy)] * 2, 1))
    quarters = mean_pool(_mean_product(*bands[0].unbind(2) * 2), BLOCK // 2)
    features.append(pad_chroma(log(-F.max_pool2d(-quarters, 2))) / 4)

    brightness = mean_pool(local, BLOCK)
    at_extremes = [mean_pool(_equals(x, end), BLOCK).mean(1, True) for end in extremes]
    saturation = mean_pool(channels, BLOCK)[:, 1:].square().sum(1, True)
    arithmetic, geometric = _ring_powers(channels[:, :1], level)
    block_count = varies.shape[2] * varies.shape[3]
    features += [
        (arithmetic - geometric)[:, :3],  # Fabric and halftone print have a few strong directions.
        varies,
        *[fraction.sqrt() for fraction in at_extremes],
        2 * brightness - 1,
        (brightness + 1e-5).log() / 3,
        torch.log1p(brightness / level.sqrt()) / 2 - 1,
        (level.log() / 6 + 1).expand_as(varies),
        torch.log1p(saturation / level) / 6,
        log((mean_pool(local * local, BLOCK) - brightness**2).clamp(min=0) + 1e-6) / 4,
        torch.full_like(varies, float(colour)),
        geometric / 4 - 1,
        _skewness(channels[:, :1], level, 0),
        _skewness(channels[:, :1], level, 1),
        _energy_covariances(log(energies[:, 0, :2].flatten(1, 2))),
        torch.full_like(varies, min(0, math.log(block_count / _MAX_COUNT)) / 2),
    ]
    offset = corner * math.sqrt(x.shape[1])
    stacked = torch.cat(features, 1).movedim(1, -1)
    return BlockFeatures(
        stacked,
        brightness[:, 0],
        level * span**2,
        darkest + offset,
        brightest + offset,
        torch.cat(extremes, 1).flatten(1),
        torch.cat(at_extremes, 1).mean((2, 3)),
        energies * span[..., None, None] ** 2,
        varies,
    )


@pointwise
def _equals(x: Tensor, other: Tensor) -> Tensor:
    return (x == other).to(x.dtype)


@pointwise
def _differs(x: Tensor, left: Tensor, above: Tensor) -> Tensor:
    return 1 - ((x == left) & (x == above)).to(x.dtype)


@pointwise
def _mean_magnitude(lh: Tensor, hl: Tensor, hh: Tensor) -> Tensor:
    return (lh.abs() + hl.abs() + hh.abs()) / 3


@pointwise
def _mean_product(*bands: Tensor) -> Tensor:
    """Return the mean product of the first three bands with the last three."""
    return (bands[0] * bands[3]).addcmul(bands[1], bands[4]).addcmul(bands[2], bands[5]) / 3


@pointwise
def _square_and_cube(pixels: Tensor, mean: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    detail = (pixels - mean) / unit
    return detail.square(), detail.square() * detail


def _skewness(luminance: Tensor, level: Tensor, scale: int) -> Tensor:
    """Return the skewness of each block's detail. Sand has dark specks, shot noise bright ones."""
    pixels = mean_pool(luminance, 2**scale)
    powers = _square_and_cube(pixels, window_mean(pixels, 3), level.sqrt())
    second, third = (mean_pool(power, BLOCK >> scale) for power in powers)
    return 2 * (third / (second + 1e-4) ** 1.5).tanh()


def _energy_covariances(logs: Tensor) -> Tensor:
    """Return local covariances of six bands' log energies. For noise they are close to zero."""
    lh, hl, hh, *coarser = (logs - mean_3x3(logs)).clamp(-1.5, 1.5).unbind(1)
    fine, coarse = (lh + hl + hh) / 3, torch.stack(coarser).mean(0)
    products = torch.stack([fine * fine, lh * hl, hh * (lh + hl) / 2, fine * coarse], 1)
    return torch.asinh(15 * mean_3x3(products)) / 2


def _ring_powers(luminance: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log arithmetic and log geometric mean of the power in each frequency ring."""
    indices = torch.arange(_PATCH, dtype=luminance.dtype, device=luminance.device)
    patches = luminance[:, 0].unfold(1, _PATCH, _PATCH).unfold(2, _PATCH, _PATCH)
    taper = torch.sin((indices + 0.5) * (math.pi / _PATCH))
    spectra = torch.fft.rfft2((patches - patches.mean((-2, -1), True)) * (taper[:, None] * taper))
    power = (spectra.real.square() + spectra.imag.square()).flatten(-2).movedim(-1, 1)
    power = mean_3x3(power) / level + 1e-2
    frequencies = torch.minimum(indices, _PATCH - indices)
    radii = (frequencies[:, None] ** 2 + frequencies[: _PATCH // 2 + 1] ** 2).sqrt().flatten()
    rings = torch.stack([(radii > low) & (radii < high) for low, high in _RINGS]).to(power.dtype)
    rings = rings / rings.sum(1, keepdim=True)
    means, logs = (torch.einsum("rf,nfhw->nrhw", rings, v) for v in (power, power.log()))
    return F.interpolate(means.log(), scale_factor=2.0), F.interpolate(logs, scale_factor=2.0)
