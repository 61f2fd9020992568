"""Filter banks for exported graphs, which must take any size and be small and fast.

onnxruntime is slow along the last axis, so that axis changes places with the one before it. An ONNX
file stores several hundred bytes about each operation, so there are few of them.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.sizes import is_fixed
from ..backend.tables import constant, index_table, table
from .borders import source_of, take
from .convolution import convolve
from .geometry import FilterBank, Taps


def analyse(x: Tensor, bank: FilterBank) -> tuple[Tensor, Tensor]:
    """The exporter can merge this form's last reshaping with the first of the next level."""
    dims, bands = len(bank.size), _analysed_planes(x, bank)
    leading, high = x.shape[:-dims], bands[:, 1:]
    return from_planes(bands[:, :1], leading, dims), high.reshape(*leading, *high.shape[1:])


def stacked_analysis(x: Tensor, bank: FilterBank) -> Tensor:
    bands = _analysed_planes(x, bank)
    return bands.reshape(*x.shape[: -len(bank.size)], *bands.shape[1:])


def _analysed_planes(x: Tensor, bank: FilterBank) -> Tensor:
    dims = len(bank.size)
    x = x.reshape(-1, 1, *x.shape[-dims:])
    for dim in range(-1, -1 - dims, -1):
        x, axis = (x.mT, -2) if dim == -1 else (x, dim)
        index = _sources(x, bank, dim)
        if bank.border == "zero":  # The index −1 stands for the zero that is put in front.
            x, index = F.pad(x, [0, 0] * (-1 - axis) + [1, 0]), index + 1
        x = _filter(x.index_select(axis, index), bank, axis, x.shape[1], False)
        x = _swapped_back(x) if dim == -1 else x
    return x


def stacked_synthesis(bands: Tensor, bank: FilterBank) -> Tensor:
    dims = len(bank.size)
    x = bands.reshape(-1, *bands.shape[-1 - dims :])
    for dim in range(-dims, 0):
        x, axis = (x.mT, -2) if dim == -1 else (x, dim)
        groups, size = x.shape[1] // len(bank.taps), bank.size[dim]
        if bank.border == "zero":
            x = take(_filter(x, bank, axis, groups, True, bank.before), axis, 0, size)
        else:
            x = _filter(x, bank, axis, groups, True)
            zeros = x.new_zeros(*x.shape[:axis], size, *x.shape[axis:][1:])
            x = zeros.index_add(axis, _sources(x, bank, dim).long(), x)
        x = _swapped_back(x) if dim == -1 else x
    return from_planes(x, bands.shape[: -1 - dims], dims)


def _swapped_back(x: Tensor) -> Tensor:
    """Reshaping a transposed view would need proofs about its dynamic strides."""
    return x.mT.clone(memory_format=torch.contiguous_format)


def _sources(like: Tensor, bank: FilterBank, dim: int) -> Tensor:
    """The index of each sample that the filters read along an axis."""
    count = bank.stride * (bank.band_size[dim] - 1) + bank.dilation * (len(bank.taps[0]) - 1) + 1
    return index_table(like, source_of, -bank.before, count, bank.size[dim], bank.border)


def _filter(
    x: Tensor, bank: FilterBank, axis: int, groups: int, transposed: bool, crop: int = 0
) -> Tensor:
    def along_axis(value: int, other: int) -> list[int]:
        return [value if dim == axis else other for dim in range(2 - x.ndim, 0)]

    shape = -1, 1, *along_axis(len(bank.taps[0]), 1)
    return convolve(
        x,
        table(x, _repeated, bank.taps, groups, shape),
        stride=along_axis(bank.stride, 1),
        padding=along_axis(crop, 0),
        dilation=along_axis(bank.dilation, 1),
        groups=groups,
        transposed=transposed,
    )


def _repeated(taps: Taps, groups: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.array(taps * groups, dtype=np.float64).reshape(shape)


def separable_filter(x: Tensor, taps: Sequence[tuple[float, ...]], spacing: int) -> Tensor:
    """Filter the last two or three axes. A 3-D convolution is the fastest for a single plane."""
    shape, dims = x.shape, len(taps)
    x = as_planes(x, dims)
    for dim, own in enumerate(taps, -dims):
        if len(own) == 1 and own[0] == 1:
            continue
        x, axis = (x.mT, -2) if dim == -1 else (x, dim)
        radius, size = len(own) // 2 * spacing, shape[dim]
        index = index_table(x, source_of, -radius, size + 2 * radius, size, "symmetric")
        filters = tuple([own if k == axis else (1.0,) for k in range(-3, 0)])
        x = convolve(
            x.index_select(axis, index), table(x, outer_product, filters), dilation=spacing
        )
        x = _swapped_back(x) if dim == -1 else x
    return from_planes(x, shape[:-dims], dims)


def as_planes(x: Tensor, dims: int) -> Tensor:
    """Reshape to `(planes, 1, D or 1, H, W)`."""
    return x.reshape(-1, 1, *[1] * (3 - dims), *x.shape[-dims:])


def from_planes(x: Tensor, leading: Sequence[int], dims: int) -> Tensor:
    """Give the last axes these leading ones."""
    if not is_fixed(*x.shape[-dims:]):  # Otherwise export could not prove that this is possible.
        x = x.squeeze(tuple(range(1, x.ndim - dims)))
    return x.reshape(*leading, *x.shape[-dims:])


def outer_product(filters: Taps) -> np.ndarray:
    depth, rows, columns = [np.array(taps, dtype=np.float64) for taps in filters]
    return (depth[:, None, None] * rows[:, None] * columns)[None, None]


def moments(padded: Tensor, sides: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Return each window's variance, as a sum of squared contrasts, and its mean."""
    dims = len(sides)
    mean, variance = as_planes(padded, dims), None
    for dim, side in enumerate(sides, -dims):
        weights = table(mean, _helmert_filters, side, dim)
        terms = convolve(mean, weights)
        # The first term is the mean, which this sum leaves out.
        between = constant(((0.0,) + (1.0,) * (side - 1),), terms) @ (terms * terms).flatten(2)
        mean, between = terms[:, :1], between.unflatten(2, terms.shape[2:])
        variance = between if variance is None else between + convolve(variance, weights[:1])
    leading = padded.shape[:-dims]
    return from_planes(cast(Tensor, variance), leading, dims), from_planes(mean, leading, dims)


def _helmert_filters(side: int, dim: int) -> np.ndarray:
    """The mean of `side` samples along an axis, and then orthogonal contrasts of the same norm."""
    rows = [[1.0] * k + [-float(k)] + [0.0] * (side - k - 1) for k in range(1, side)]
    rows = [[v / math.sqrt(side * k * (k + 1)) for v in row] for k, row in enumerate(rows, 1)]
    shape = [side if axis == dim else 1 for axis in range(-3, 0)]
    return np.array([[1 / side] * side, *rows], dtype=np.float64).reshape(side, 1, *shape)
