"""Extending an image past its borders, at any size, and the adjoint of doing so."""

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
"""The samples to add before and after each of the last axes."""


def last_axes(indices: Sequence[slice | Tensor]) -> Any:
    """An index that applies these to a tensor's last axes."""
    return (..., *indices)


def source_index(start: int, stop: int, size: int, border: str) -> np.ndarray:
    """Which of `size` samples stands at each position from `start` to `stop`; −1 for a zero."""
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
    """The adjoint of `extend`: add each margin sample to the one it was copied from."""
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
    """A copy of `x` with margins."""
    if border == "zero":
        return F.pad(x, [count for margin in margins[::-1] for count in margin])
    indices = [
        table(x, source_index, -before, x.shape[dim] + after, x.shape[dim], border)
        for dim, (before, after) in enumerate(margins, -len(margins))
    ]
    return _gathered(x, indices, margins)


@on_cpu(shifted_sums.copied_margins)
def _gathered(x: Tensor, indices: Sequence[Tensor], margins: Margins) -> Tensor:
    axes = enumerate(indices, 1 - len(margins))
    return x[last_axes([index.view(-1, *[1] * -dim) for dim, index in axes])]


def pad_around(x: Tensor, width: Sides, dims: int = 2, border: str = "symmetric") -> Tensor:
    """Add `width` samples on every side."""
    return extend(x, tuple([(side, side) for side in per_axis(width, dims)]), border)


def pad_to_multiple(x: Tensor, grid: Sequence[int]) -> Tensor:
    """Mirror the far ends until each of the last axes is a multiple of its entry in `grid`."""
    margins = tuple([(0, -x.shape[dim] % step) for dim, step in enumerate(grid, -len(grid))])
    return extend(x, margins) if any([after for _, after in margins]) else x


def crop_to(x: Tensor, size: tuple[int, ...]) -> Tensor:
    """The part of this size that starts at the first sample."""
    return x[last_axes([slice(side) for side in size])]


def region(x: Tensor, starts: Sequence[int], size: Sequence[int]) -> Tensor:
    return x[last_axes([slice(a, a + side) for a, side in zip(starts, size, strict=True)])]
