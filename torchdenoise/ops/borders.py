"""Boundary extension by any number of samples, and its adjoint."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional as F

from ..backend.dispatch import on_cpu, primitive
from ..backend.tables import table
from . import shifted_sums
from .axes import Sides, per_axis

Margins = tuple[tuple[int, int], ...]
"""The number of samples to add before and after each of the last axes."""


def last_axes(indices: Sequence[slice | Tensor]) -> Any:
    """Return an index that applies `indices` to the last axes of a tensor."""
    return (..., *indices)


def source_index(start: int, stop: int, size: int, border: str) -> np.ndarray:
    """Return the source index of each position from `start` to `stop`, or −1 for zero padding."""
    position = np.arange(start, stop)
    if border == "zero":
        return np.where((position >= 0) & (position < size), position, -1)
    if border == "periodic":
        return position % size
    if border == "periodization":  # An odd length first repeats its last sample.
        return np.minimum(position % (size + size % 2), size - 1)
    repeats_end = int(border == "symmetric")
    period = max(1, 2 * (size - 1 + repeats_end))
    position = position % period
    return np.minimum(position, period - repeats_end - position)


def fold(x: Tensor, margins: Margins, border: str) -> Tensor:
    """Apply the adjoint of `extend`: add each padding sample to the sample it was copied from."""
    for dim, (before, after) in enumerate(margins, -len(margins)):
        size = x.shape[dim] - before - after
        folded = x.narrow(dim, before, size)
        for start, length in ((-before, before), (size, after)):
            if length and border != "zero":
                index = table(x, source_index, start, start + length, size, border)
                folded = folded.index_add(dim, index, x.narrow(dim, before + start, length))
        x = folded
    return x


@primitive(
    when=lambda x, margins, border: len(margins) > 1,
    backward=lambda x, margins, border, grad: [fold(grad, margins, border)],
    linear=True,
)
def extend(x: Tensor, margins: Margins, border: str = "symmetric") -> Tensor:
    """Return a copy of `x` that is padded by `margins`, with the boundary mode `border`."""
    if border == "zero":
        return F.pad(x, [count for margin in margins[::-1] for count in margin])
    indices = [
        table(x, source_index, -before, x.shape[dim] + after, x.shape[dim], border)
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
    margins = tuple([(0, -x.shape[dim] % step) for dim, step in enumerate(grid, -len(grid))])
    return extend(x, margins) if any([after for _, after in margins]) else x


def crop_to(x: Tensor, size: tuple[int, ...]) -> Tensor:
    """Crop the last axes to `size`, starting at the first sample."""
    return x[last_axes([slice(side) for side in size])]


def region(x: Tensor, starts: Sequence[int], size: Sequence[int]) -> Tensor:
    return x[last_axes([slice(a, a + side) for a, side in zip(starts, size, strict=True)])]
