"""Judging whether a PSF explains an image, from the edges and the local spectra of the result."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ...inputs.images import as_float
from ...noise.mad import mad_sigma
from ...ops.windows import window_mean
from ...tiling.slices import middle_slice
from ...tiling.strips import sample_strips
from ..common.fourier import power

_BLOCK = 64
_SPECTRUM_SIDE, _MIN_SPECTRUM_SIDE, _MAX_SPECTRA = 96, 48, 144
# The limits of the two tests. Kodak images seldom exceed them with the true PSF, even as JPEGs.
_MAX_STOP_BAND_SHARE, _MAX_IMPRINT = 0.05, 0.43


@torch.no_grad()
def ringing_scores(blurred: Tensor, result: Tensor) -> Tensor:
    """For each block with edges, the factor by which the gradients have become less sparse.

    Sparsity is the ratio of the L1 to the L2 norm (Krishnan, Tay and Fergus 2011).
    """
    before, after = [
        as_float(sample_strips(middle_slice(x))).mean(1, keepdim=True) for x in (blurred, result)
    ]
    if min(before.shape[2:]) < 3:
        return before.new_empty(0)
    norms = []
    for grey in (before, after.masked_fill(before.isnan(), torch.nan)):
        grey = F.avg_pool2d(grey, 2, 1)  # This keeps noise from counting as detail.
        size = torch.hypot(grey.diff(dim=2)[..., 1:], grey.diff(dim=3)[..., 1:, :])
        size = size.nan_to_num(0, 0, 0)
        block = [min(_BLOCK, side) for side in size.shape[2:]]
        norms.append([F.avg_pool2d(v, block).flatten() for v in (size, size.square())])
    (l1, energy), (new_l1, new_energy) = norms
    has_edges = (energy >= energy.mean() / 2) & (energy > 0)
    return (new_l1 / l1 * (energy / new_energy).sqrt())[has_edges]


@torch.no_grad()
def fails_in_places(blurred: Tensor, result: Tensor, psf: Tensor) -> bool:
    """Whether the local spectra contradict the PSF in a tenth of the blocks that have edges.

    A block may have detail at frequencies that the PSF does not pass. Or the spectrum of its result
    may have peaks where that of the PSF has troughs, which is ringing (Goldstein and Fattal 2012).
    """
    side = min(max(_SPECTRUM_SIDE, 2 * max(psf.shape[2:])), *blurred.shape[2:])
    if blurred.ndim > 4 or side < max(_MIN_SPECTRUM_SIDE, *psf.shape[2:]):
        return False
    before, after = _blocks(blurred, side), _blocks(result, side)
    is_whole = (before + after).sum((1, 2, 3)).isfinite()
    if not is_whole.any():
        return False
    before, after = before[is_whole], after[is_whole]
    window = torch.hann_window(side).to(before)
    window, frequencies = window[:, None] * window, torch.fft.fftfreq(side).to(before)
    noise = mad_sigma(before).median().square() * window.square().sum()
    # A photograph's spectrum times the squared frequency is nearly flat.
    whitening = torch.fft.fftshift(frequencies[:, None] ** 2 + frequencies**2) + 1e-4
    y, x = [_periodogram((v - v.mean((2, 3), True)) * window, side) for v in (before, after)]
    blur = window_mean(_periodogram(psf.mean(1, keepdim=True).to(y), side), 3)
    energy, is_detail = (y * whitening).mean((1, 2, 3)), whitening > 0.0016
    is_reliable = is_detail & (window_mean(y * whitening, 15) > 30 * noise * whitening)
    share = _stop_band_share(y, blur, whitening, is_detail)
    imprint = _imprint(window_mean(x * whitening, 3), blur, is_reliable)
    has_edges = energy >= energy.mean() / 3
    tests = (share, _MAX_STOP_BAND_SHARE), (imprint, _MAX_IMPRINT)
    return any(scores[has_edges].quantile(0.9) > limit for scores, limit in tests)


def _blocks(x: Tensor, side: int) -> Tensor:
    step = max(side // 2, math.ceil(math.sqrt(math.prod(x.shape[2:]) / _MAX_SPECTRA)))
    blocks = as_float(x[0].unfold(1, side, step).unfold(2, side, step))
    return blocks.mean(0).flatten(0, 1)[:, None]


def _periodogram(x: Tensor, side: int) -> Tensor:
    return torch.fft.fftshift(power(torch.fft.fft2(x, (side, side))), (2, 3))


def _mean_where(x: Tensor, mask: Tensor) -> Tensor:
    return (x * mask).sum((1, 2, 3)) / mask.sum().clamp(min=1)


def _stop_band_share(y: Tensor, blur: Tensor, whitening: Tensor, is_detail: Tensor) -> Tensor:
    """The power that is not noise in the stop band, relative to that of the sharp image."""
    is_stopped, is_passed = blur < 0.01, (blur > 0.2) & is_detail
    noise = 3 * _mean_where(y, is_stopped).quantile(0.1)
    excess = _mean_where((y - noise) * whitening, is_stopped)
    sharp = _mean_where(y * whitening / blur.clamp(min=0.2), is_passed)
    return torch.where(sharp > 0, excess / sharp, 0)


def _imprint(x: Tensor, blur: Tensor, is_reliable: Tensor) -> Tensor:
    """The slope by which the fine structure of log `x` falls with that of log `blur`."""
    logs = x.clamp(min=torch.finfo(x.dtype).tiny).log(), (blur + 1e-3).log()
    own, expected = [(v - window_mean(v, 15)) * is_reliable for v in logs]
    # The constant keeps a block with few reliable frequencies near 0.
    return -(own * expected).sum((1, 2, 3)) / (expected.square().sum((1, 2, 3)) + 100)
