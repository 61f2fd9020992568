"""Putting back faint, isolated events that a denoiser took for noise, such as stars and flashes.

The residual is kept within the multiresolution support of the input (Starck, Murtagh and Bijaoui
1995). To leave edges and texture alone, a coefficient must also exceed those around it.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.dispatch import is_eager, needs_grad, pointwise
from ..inputs.images import none_if_empty
from ..noise.profile import NoiseProfile, noise_in_tile
from ..ops.axes import along, spatial_axes
from ..ops.borders import crop_to
from ..ops.color import opponent_sigma
from ..ops.complex_parts import as_parts, for_both_parts, from_parts
from ..ops.guarded import safe_divisor
from ..ops.windows import separable_filter, window_mean
from ..tiling.plan import limit_for_samples, plan_tiles
from ..tiling.slices import map_tensors
from ..tiling.tiles import Tile, in_tiles

EVENT_HALO = 14, 40, 40
_SPLINE, _BINOMIAL = (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16), (1 / 4, 1 / 2, 1 / 4)
_BASELINE = 15  # The number of slices whose mean an event in a volume is compared with.
_BACKGROUND_STEP = 8  # The distance to the pixels that one in an image is compared with.
_MAX_RESIDUAL = 4.0  # In units of σ, so that one outlier of heavy-tailed noise is no event.
_MIN_REMOVED = 0.3  # The share of an event that the denoiser must have removed.
_VOXELS = 2**22


class _Scale(NamedTuple):
    """A level of the à trous transform, the slices that it averages, and its threshold in σ."""

    level: int
    slices: int
    threshold: float


_SCALES = _Scale(0, 1, 4.6), _Scale(1, 1, 4.4)
_VOLUME_SCALES = *_SCALES, _Scale(0, 3, 4.6)


def with_faint_events(denoised: Tensor, x: Tensor, noise: Any, share: Tensor | float = 1) -> Tensor:
    """For float `(N, C, ...)` images. Three channels are RGB, whose luminance is tested."""
    if x.is_complex():
        parts = as_parts(denoised), as_parts(x), map_tensors(for_both_parts, noise)
        return from_parts(with_faint_events(*parts, share))
    size, halo = x.shape[2:], EVENT_HALO[2 - x.ndim :]
    limit = limit_for_samples(_VOXELS, size, halo) if x.ndim == 5 and is_eager(x) else None
    tiles = plan_tiles(size, halo, 1, limit)
    return in_tiles(partial(_in_tile, denoised, x, noise, share), tiles)


def _in_tile(denoised: Tensor, x: Tensor, noise: Any, share: Any, tile: Tile) -> Tensor:
    denoised, x, noise = tile.of(denoised), tile.of(x), noise_in_tile(tile, noise)
    if x.shape[1] != 3:
        scene, residual, gain = denoised.detach(), x - denoised, 1.0
    else:
        gain = 1 / math.sqrt(3)
        scene = _luminance(*denoised.detach().split(1, 1))
        residual = _luminance_difference(*x.split(1, 1), *denoised.split(1, 1))
        noise = noise if isinstance(noise, NoiseProfile) else opponent_sigma(noise)
        noise = map_tensors(lambda values: values[:, :1], noise)
    noise = map_tensors(Tensor.detach, noise)
    sigma = noise.sigma_map(scene) if isinstance(noise, NoiseProfile) else noise
    residual = _limited(residual, sigma)
    spectrum = noise._spectrum() if isinstance(noise, NoiseProfile) else None
    support = _support(scene, residual.detach(), sigma, spectrum)
    if support is None:
        return denoised + 0 * share if needs_grad(torch.as_tensor(share)) else denoised
    events = separable_filter(residual, [_BINOMIAL] * 2, 1)
    if _has_slices(x):  # A star is smooth, but a flash has the sharp outline of its cell.
        events = events.lerp(residual, ((support - 1) / 4).clamp(0, 1))
    return _with_events(denoised, support, gain * share * events)


@pointwise
def _luminance(red: Tensor, green: Tensor, blue: Tensor) -> Tensor:
    return (red + green + blue) / math.sqrt(3)


@pointwise
def _luminance_difference(*channels: Tensor) -> Tensor:
    return _luminance(*[channels[k] - channels[k + 3] for k in range(3)])


@pointwise
def _with_events(denoised: Tensor, support: Tensor, events: Tensor) -> Tensor:
    return denoised + support.clamp(max=1) * events


def _has_slices(x: Tensor) -> bool:
    return x.ndim == 5 and bool(x.shape[2] > 1)


@pointwise
def _limited(residual: Tensor, sigma: Tensor) -> Tensor:
    return residual.minimum(_MAX_RESIDUAL * sigma).maximum(-_MAX_RESIDUAL * sigma)


def _support(
    scene: Tensor, residual: Tensor, sigma: Tensor, spectrum: Tensor | None
) -> Tensor | None:
    """Where an event was removed: 1 or more if surely. None if that is known to be nowhere."""
    has_slices, support = _has_slices(scene), None
    noisy = scene - crop_to(scene, (1,) * (scene.ndim - 2)) + residual
    sigma = _checked_across_slices(sigma, noisy) if has_slices else sigma
    for scale in _VOLUME_SCALES if has_slices else _SCALES:
        unit = _white_noise_level(scale, has_slices, scene)
        if spectrum is not None:
            unit = unit * spectrum[..., scale.level + 1, None, None].sqrt()
        scores = _score(_detail(noisy, scale, has_slices), sigma, unit)
        found = _significance(scores, _clutter(scores, 2**scale.level), scale.threshold)
        if none_if_empty(found) is not None:
            removed = _score(_detail(residual, scale, has_slices), sigma, unit)
            # The factor widens the support from the peak of an event to its outskirts.
            own = 20 * _smoothed(_if_removed(found, removed, scores), scale)
            support = own if support is None else support.maximum(own)
    return support


def _checked_across_slices(sigma: Tensor, noisy: Tensor) -> Tensor:
    """Differences between slices bound σ from above. One slice's detail can be taken for noise."""
    steps = noisy.diff(dim=2).square()
    bound = (0.55 * window_mean(torch.cat([steps, steps[:, :, -1:]], 2), (9, 5, 5), 1, 3)).sqrt()
    return bound.minimum(sigma).maximum(0.6 * sigma)


def _smoothed(x: Tensor, scale: _Scale) -> Tensor:
    for level in range(scale.level + 1):
        x = separable_filter(x, [_SPLINE] * 2, 2**level)
    return x if scale.slices == 1 else window_mean(x, (scale.slices, 1, 1), 1, 3)


def _detail(x: Tensor, scale: _Scale, has_slices: bool) -> Tensor:
    """The smoothed image minus its background: the nearby slices, or else the nearby pixels."""
    x = _smoothed(x, scale)
    if has_slices:
        return x - window_mean(x, (_BASELINE, 1, 1), 1, 3)
    return x - window_mean(x, 3, _BACKGROUND_STEP)


def _gain_of_detail(scale: _Scale, has_slices: bool) -> float:
    """The standard deviation of `_detail` for white noise of σ = 1."""
    taps = np.array(_SPLINE)
    taps = np.convolve(taps, np.kron(taps, [1, 0])[:-1]) if scale.level else taps
    if has_slices:
        contrast = np.eye(_BASELINE)[_BASELINE // 2] - 1 / _BASELINE
        across = np.convolve(contrast, np.ones(scale.slices) / scale.slices)
        return float(taps @ taps * np.linalg.norm(across))
    step = _BACKGROUND_STEP
    taps = np.pad(taps, step)
    wide = (np.roll(taps, step) + taps + np.roll(taps, -step)) / 3
    return float(np.linalg.norm(np.outer(taps, taps) - np.outer(wide, wide)))


_GAINS = {(s, v): _gain_of_detail(s, v) for s in _VOLUME_SCALES for v in (False, True)}


def _white_noise_level(scale: _Scale, has_slices: bool, like: Tensor) -> Tensor:
    """That of `_detail`. It is higher at a mirrored border, where pixels are counted twice."""
    within, across = (4 ** (scale.level + 1) - 1) / 3, (scale.slices**2 - 1) / 12
    level = like.new_full((), _GAINS[scale, has_slices])
    for dim in spatial_axes(like):
        if variance := across if dim == -3 else within:  # Of the smoothing filter.
            lags = 2 * torch.arange(like.shape[dim], dtype=like.dtype, device=like.device) + 1
            overlap = torch.exp(-lags.square() / (4 * variance))
            level = level * along((1 + overlap + overlap.flip(0)).sqrt(), dim)
    return level


@pointwise
def _score(detail: Tensor, sigma: Tensor, unit: Tensor) -> Tensor:
    return (detail * sigma.sign() / safe_divisor(sigma * unit)).clamp(-1e3, 1e3)


def _clutter(scores: Tensor, step: int) -> Tensor:
    """The mean square in a ring around each pixel, which leaves out the event itself."""
    cells = window_mean(scores.square(), 3, step)
    return torch.lerp(window_mean(cells, 3, 3 * step), window_mean(cells, 7, 3 * step), 49 / 40)


@pointwise
def _significance(scores: Tensor, clutter: Tensor, threshold: float) -> Tensor:
    # In pure noise the clutter is 1, give or take its sampling error.
    relative = scores.abs() / (clutter / 1.15).clamp(min=1).sqrt()
    return ((relative - threshold) / 0.8 + 0.5).clamp(0, 1)


@pointwise
def _if_removed(found: Tensor, removed: Tensor, scores: Tensor) -> Tensor:
    share = removed * scores / (scores.square() + 1e-6)
    return found * ((share - _MIN_REMOVED) / 0.16 + 0.5).clamp(0, 1)
