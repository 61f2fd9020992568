"""Boundary extension by any number of samples, and its adjoint."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.dispatch import is_exporting, on_cpu, on_export, primitive
from ..backend.sizes import is_certain
from ..backend.tables import index_table
from . import shifted_sums
from .axes import Sides, per_axis

Margins = tuple[tuple[int, int], ...]
"""The number of samples to add before and after each of the last axes."""


def last_axes(indices: Sequence[slice | Tensor]) -> Any:
    """Return an index that applies `indices` to the last axes of a tensor."""
    return (..., *indices)


def source_of(position: Any, size: Any, border: str) -> Any:
    """Return the source index of each position in an array or tensor, or −1 for zero padding."""
    if isinstance(position, Tensor):  # The ONNX exporter cannot divide by a dynamic size itself.
        size = position.new_ones(()) * size
    if border == "zero":
        return (position + 1) * ((position >= 0) & (position < size)) - 1
    if border == "periodic":
        return position % size
    if border == "periodization":  # An odd length first repeats its last sample.
        position = position % (size + size % 2)
        return position - position // size
    repeats_end = int(border == "symmetric")
    period = 2 * (size - 1 + repeats_end)
    period = period + (period == 0)
    position = position % period
    minimum = torch.minimum if isinstance(position, Tensor) else np.minimum
    return minimum(position, period - repeats_end - position)


def source_index(start: int, stop: int, size: int, border: str) -> np.ndarray:
    return source_of(np.arange(start, stop), size, border)


def take(x: Tensor, dim: int, start: int, count: int) -> Tensor:
    """Like `narrow`. Export can seldom prove that dynamic bounds hold, and then it gathers."""
    if not is_exporting() or is_certain(start + count <= x.shape[dim]):
        return x.narrow(dim, start, count)
    return x.index_select(dim, torch.arange(count, device=x.device) + start)


def fold(x: Tensor, margins: Margins, border: str) -> Tensor:
    """Apply the adjoint of `extend`: add each padding sample to the sample it was copied from."""
    for dim, (before, after) in enumerate(margins, -len(margins)):
        size = x.shape[dim] - before - after
        folded = x.narrow(dim, before, size)
        for start, length in ((-before, before), (size, after)):
            if length and border != "zero":
                index = index_table(x, source_of, start, length, size, border)
                folded = folded.index_add(dim, index, x.narrow(dim, before + start, length))
        x = folded
    return x


def _extend_by_axis(x: Tensor, margins: Margins, border: str = "symmetric") -> Tensor:
    """An index per pixel would fill an ONNX file, and a gather along the last axis is slow."""
    for dim, (before, after) in enumerate(margins, -len(margins)):
        size = x.shape[dim]
        if dim == -1 and is_certain(before > 0) and is_certain(after > 1):
            ends = [
                index_table(x, source_of, *span, size, border)
                for span in ((-before, before), (size, after))
            ]
            x = torch.cat([x.index_select(dim, ends[0]), x, x.index_select(dim, ends[1])], dim)
        elif not is_certain(before + after == 0):
            x = x.index_select(
                dim, index_table(x, source_of, -before, before + size + after, size, border)
            )
    return x


@primitive(
    when=lambda x, margins, border: len(margins) > 1,
    backward=lambda x, margins, border, grad: [fold(grad, margins, border)],
    linear=True,
)
@on_export(_extend_by_axis, when=lambda x, margins, border="symmetric": border != "zero")
def extend(x: Tensor, margins: Margins, border: str = "symmetric") -> Tensor:
    """Return a copy of `x` that is padded by `margins`, with the boundary mode `border`."""
    if border == "zero":
        return F.pad(x, [count for margin in margins[::-1] for count in margin])
    indices = [
        index_table(x, source_of, -before, before + x.shape[dim] + after, x.shape[dim], border)
        for dim, (before, after) in enumerate(margins, -len(margins))
    ]
    return _gather(x, indices, margins)


@on_cpu(shifted_sums.pad_by_concatenation)
def _gather(x: Tensor, indices: Sequence[Tensor], margins: Margins) -> Tensor:
    axes = enumerate(indices, 1 - len(margins))
    return x[last_axes([index.view(-1, *[1] * -dim) for dim, index in axes])]


def pad_around(x: Tensor, width: Sides, dims: int = 2, border: str = "symmetric") -> Tensor:
    """Add `width` samples on every side."""
    return extend(x, tuple([(side, side) for side in per_axis(width, dims)]), border)


def pad_to_multiple(x: Tensor, grid: Sequence[int]) -> Tensor:
    """Pad the ends symmetrically until each of the last axes is a multiple of its `grid` entry."""
    sides = zip(x.shape[-len(grid) :], grid, strict=True)
    margins = tuple([(0, (side + step - 1) // step * step - side) for side, step in sides])
    return x if all([is_certain(after == 0) for _, after in margins]) else extend(x, margins)


def crop_to(x: Tensor, size: tuple[int, ...]) -> Tensor:
    """Crop the last axes to `size`, starting at the first sample."""
    return region(x, [0] * len(size), size)


def _region_by_axis(x: Tensor, starts: Sequence[int], size: Sequence[int]) -> Tensor:
    for dim, (start, side) in enumerate(zip(starts, size, strict=True), -len(size)):
        x = x if is_certain(side == x.shape[dim]) else take(x, dim, start, side)
    return x


@on_export(_region_by_axis)
def region(x: Tensor, starts: Sequence[int], size: Sequence[int]) -> Tensor:
    return x[last_axes([slice(a, a + side) for a, side in zip(starts, size, strict=True)])]
