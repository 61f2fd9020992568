"""Faster CPU versions of some PyTorch steps, as sums of shifted slices, for use without kernels.

On a CPU, PyTorch is slow to gather, to convolve one channel, and to reduce a short, strided axis.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .geometry import FilterBank


def pad_by_concatenation(
    x: Tensor, indices: Sequence[Tensor], margins: Sequence[Sequence[int]]
) -> Tensor:
    for dim, (before, after) in enumerate(margins, -len(margins)):
        ends = indices[dim][:before], indices[dim][len(indices[dim]) - after :]
        x = torch.cat([x.index_select(dim, ends[0]), x, x.index_select(dim, ends[1])], dim)
    return x


def analysis(x: Tensor, bank: FilterBank) -> Tensor:
    dims, stride, offsets = len(bank.size), bank.stride, _offsets(bank)
    for dim in range(-1, -1 - dims, -1):
        count = (x.shape[dim] - offsets[-1] - 1) // stride + 1
        # Split into even and odd samples (polyphase form), so that each slice is contiguous.
        phases = [x.movedim(dim, 0)[k::stride].movedim(0, dim).contiguous() for k in range(stride)]
        first, *others = (phases[k % stride].narrow(dim, k // stride, count) for k in offsets)
        x = x.new_empty((*first.shape[:-dims], len(bank.taps), *first.shape[-dims:]))
        for band, taps in zip(x.unbind(-1 - dims), bank.taps, strict=True):
            torch.mul(first, taps[0], out=band)
            for shifted, tap in zip(others, taps[1:], strict=True):
                band.add_(shifted, alpha=tap)
    return x


def synthesis(bands: Tensor, bank: FilterBank) -> Tensor:
    dims, stride, offsets = len(bank.size), bank.stride, _offsets(bank)
    for dim in range(-dims, 0):
        groups = bands.reshape(-1, len(bank.taps), *bands.shape[-dims:]).unbind(1)
        shape, count = list(groups[0].shape), bands.shape[dim]
        shape[dim] += offsets[-1] // stride
        phases = [bands.new_zeros(shape) for _ in range(stride)]
        for k, taps in zip(offsets, zip(*bank.taps, strict=True), strict=True):
            shifted = phases[k % stride].narrow(dim, k // stride, count)
            for band, tap in zip(groups, taps, strict=True):
                shifted.add_(band, alpha=tap)
        signal = phases[0] if stride == 1 else torch.stack(phases, dim).flatten(dim - 1, dim)
        bands = signal.narrow(dim, 0, (count - 1) * stride + offsets[-1] + 1)
    return bands


def _offsets(bank: FilterBank) -> range:
    return range(0, len(bank.taps[0]) * bank.dilation, bank.dilation)


def moments(padded: Tensor, sides: Sequence[int]) -> tuple[Tensor, Tensor]:
    variance, mean = _var_mean(padded.unfold(-len(sides), sides[0], 1))
    for dim, window in enumerate(sides[1:], 1 - len(sides)):
        between, mean = _var_mean(mean.unfold(dim, window, 1))
        for within in variance.unfold(dim, window, 1).unbind(-1):
            between.add_(within, alpha=1 / window)
        variance = between
    return variance, mean


def _var_mean(windows: Tensor) -> tuple[Tensor, Tensor]:
    first, *others = windows.unbind(-1)
    total, squares = torch.zeros_like(first), torch.zeros_like(first)
    for other in others:
        total += (difference := other - first)
        squares.addcmul_(difference, difference)
    total, squares = total.div_(windows.shape[-1]), squares.div_(windows.shape[-1])
    return squares.addcmul_(total, total, value=-1).clamp_(min=0), total.add_(first)
