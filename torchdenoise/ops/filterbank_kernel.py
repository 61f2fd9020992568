"""The filter bank and its adjoint, a row at a time through small buffers that stay in cache.

Indices that are computed inside a loop are cast to unsigned: that skips a sign check, which would
keep the loop from being vectorised.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.compiling import empty, helper, kernel, planes
from ..backend.records import changed
from ..backend.rows import address, weighted_sums
from ..backend.threads import launch
from .borders import source_index
from .depth_kernel import along_first_axis
from .geometry import FilterBank


def analyse(x: Tensor, bank: FilterBank) -> tuple[Tensor, Tensor]:
    if len(bank.size) == 3:
        return _analyse_volume(x, bank)
    low = empty(x, (*x.shape[:-2], *bank.band_size))
    high = empty(x, (*x.shape[:-2], len(bank.taps) ** 2 - 1, *bank.band_size))
    images = planes(x)
    arrays = images, planes(low), planes(high), *geometry(bank, images.dtype)
    launch(analyse_rows, len(images) * bank.band_size[0], x.numel(), *arrays)
    return low, high


def synthesise(low: Tensor, high: Tensor | None, bank: FilterBank) -> Tensor:
    if len(bank.size) == 3:
        return _synthesise_volume(low, high, bank)
    x = empty(low, (*low.shape[:-2], *bank.size))
    images, reading = planes(x), readers(bank)
    arrays = (
        images,
        planes(low),
        planes(low if high is None else high),
        *geometry(bank, images.dtype),
    )
    launch(synthesise_rows, len(images) * (len(reading[0]) - 1), x.numel(), *arrays, *reading)
    return x


def _in_plane(bank: FilterBank) -> FilterBank:
    return changed(bank, size=bank.size[1:], band_size=bank.band_size[1:])


def _analyse_volume(x: Tensor, bank: FilterBank) -> tuple[Tensor, Tensor]:
    """Depth first. Its filter is the lowest bit of a band's number."""
    slices = along_first_axis(x, -3, bank).unflatten(-3, (len(bank.taps), -1))
    lows, highs = analyse(slices, _in_plane(bank))
    high = empty(x, (*x.shape[:-3], len(bank.taps) ** 3 - 1, *bank.band_size))
    if len(bank.taps) > 1:
        high[..., 0, :, :, :] = lows.select(-4, 1)
        high.narrow(-4, 1, 6).unflatten(-4, (3, 2)).copy_(highs.movedim(-3, -5))
    return lows.select(-4, 0).contiguous(), high


def _synthesise_volume(low: Tensor, high: Tensor | None, bank: FilterBank) -> Tensor:
    lows = low.unsqueeze(-4)
    if high is not None:
        lows = torch.cat([lows, high.narrow(-4, 0, 1)], -4)
        high = high.narrow(-4, 1, 6).unflatten(-4, (3, 2)).movedim(-5, -3)
    return along_first_axis(synthesise(lows, high, _in_plane(bank)).flatten(-4, -3), -3, bank, True)


def sources(bank: FilterBank, axis: int) -> np.ndarray:
    """The image row or column behind each one that the filters read; −1 for zeros."""
    size = bank.size[axis]
    stop = size + bank.after(axis)
    return source_index(-bank.before, stop, size, bank.border)


def taps_by_position(bank: FilterBank, dtype: np.dtype) -> np.ndarray:
    """`(length + 1, F)` taps, of which the last are zeros for `readers` to point at."""
    return np.array([*zip(*bank.taps, strict=True), (0,) * len(bank.taps)], dtype)


@lru_cache(maxsize=256)
def geometry(bank: FilterBank, dtype: np.dtype) -> tuple[Any, ...]:
    taps = taps_by_position(bank, dtype)
    return taps, sources(bank, 0), sources(bank, 1), bank.before, bank.stride, bank.dilation


@lru_cache(maxsize=256)
def readers(bank: FilterBank) -> tuple[np.ndarray, ...]:
    """What the adjoint gathers for each group of `stride` image rows.

    An entry is a band row and the taps with which it read the group's first and second row.
    Returned are where each group's entries start, and the entries' three columns.
    """
    length, stride = len(bank.taps[0]), bank.stride
    band_row, tap = np.indices((bank.band_size[0], length)).reshape(2, -1)
    row = sources(bank, 0)[stride * band_row + bank.dilation * tap]
    group, place = np.divmod(row, stride)
    reads_both = (stride == 2) & (place == 0) & (tap < length - 1) & (np.roll(row, -1) == row + 1)
    first = np.where(place == 0, tap, length)
    second = np.where(reads_both, tap + 1, np.where(place == 1, tap, length))
    kept = np.flatnonzero(~np.roll(reads_both, 1))
    kept = kept[np.argsort(group[kept], kind="stable")]
    starts = np.searchsorted(group[kept], np.arange(-(-bank.size[0] // stride) + 1))
    return starts, band_row[kept], first[kept], second[kept]


@helper
def _band_row(low: np.ndarray, high: np.ndarray, plane: int, band: int, row: int) -> int:
    _, height, width = low.shape
    if band == 0:
        return address(low, (plane * height + row) * width)
    return address(high, ((plane * 3 + band - 1) * height + row) * width)


@kernel
def analyse_rows(
    start: int,
    stop: int,
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    taps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    before: int,
    stride: int,
    dilation: int,
) -> None:
    _, height, width = x.shape
    _, band_height, band_width = low.shape
    length, filters = len(taps) - 1, taps.shape[1]
    half = (len(columns) + 1) // 2
    lines = np.zeros((2, 2 * half), x.dtype)  # One for each vertical filter.
    split = np.empty((2, 2, half), x.dtype)  # Their even and odd samples.
    above = np.empty(length, np.intp)
    beside = np.empty((2, length), np.intp)
    weights = np.empty_like(taps)
    for f in range(filters):
        for k in range(length):
            if stride == 2:
                beside[f, k] = address(split, (2 * f + k % 2) * half + k // 2)
            else:
                beside[f, k] = address(lines, 2 * f * half + k * dilation)
    for job in range(start, stop):
        plane, i = divmod(job, band_height)
        terms = 0
        for k in range(length):
            row = rows[stride * i + dilation * k]
            if row >= 0:
                above[terms] = address(x, (plane * height + row) * width)
                for f in range(filters):
                    weights[terms, f] = taps[k, f]
                terms += 1
        first, second = address(lines, before), address(lines, 2 * half + before)
        weighted_sums(first, second, above, weights, terms, width)
        for f in range(filters):
            for margin in range(len(columns) - width):
                j = margin if margin < before else margin + width
                if columns[j] >= 0:
                    lines[f, j] = lines[f, before + columns[j]]
            if stride == 2:
                for j in range(half):
                    split[f, 0, j] = lines[f, np.uintp(2 * j)]
                    split[f, 1, j] = lines[f, np.uintp(2 * j + 1)]
        for f in range(filters):
            first, second = _band_row(low, high, plane, f, i), _band_row(low, high, plane, f + 2, i)
            weighted_sums(first, second, beside[f], taps, length, band_width)


@kernel
def synthesise_rows(
    start: int,
    stop: int,
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    taps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    before: int,
    stride: int,
    dilation: int,
    starts: np.ndarray,
    band_rows: np.ndarray,
    first_taps: np.ndarray,
    second_taps: np.ndarray,
) -> None:
    _, height, width = x.shape
    band_width = low.shape[2]
    length, filters = len(taps) - 1, taps.shape[1]
    count = (len(columns) + stride - 1) // stride
    shifts = length // stride
    reach = dilation * (shifts - 1)
    span = reach + count
    lines = np.zeros((2, 2, span), x.dtype)  # By row of the group, and by horizontal filter.
    split = np.empty((2, count), x.dtype)
    line = np.empty(stride * count, x.dtype)
    most = filters * np.max(starts[1:] - starts[:-1])
    above = np.empty(most, np.intp)
    weights = np.empty((most, stride), x.dtype)
    beside = np.empty((2, filters * shifts), np.intp)
    phases = np.empty((filters * shifts, stride), x.dtype)
    for f in range(filters):
        for k in range(shifts):
            for p in range(stride):
                beside[p, f * shifts + k] = address(
                    lines, (2 * p + f) * span + reach - k * dilation
                )
                phases[f * shifts + k, p] = taps[stride * k + p, f]
    folds = np.any(columns[:before] >= 0) or np.any(columns[before + width :] >= 0)
    for job in range(start, stop):
        plane, group = divmod(job, len(starts) - 1)
        for f in range(filters):
            terms = 0
            for vertical in range(filters):
                band = _band_row(low, high, plane, vertical + 2 * f, 0)
                for entry in range(starts[group], starts[group + 1]):
                    above[terms] = band + band_rows[entry] * band_width * x.itemsize
                    weights[terms, stride - 1] = taps[second_taps[entry], vertical]
                    weights[terms, 0] = taps[first_taps[entry], vertical]
                    terms += 1
            first, second = address(lines, f * span + reach), address(lines, (2 + f) * span + reach)
            weighted_sums(first, second, above, weights, terms, band_width)
        for p in range(min(stride, height - stride * group)):
            first = address(split, 0) if stride == 2 else address(line, 0)
            weighted_sums(first, address(split, count), beside[p], phases, len(phases), count)
            if stride == 2:
                for j in range(count):
                    line[np.uintp(2 * j)] = split[0, j]
                    line[np.uintp(2 * j + 1)] = split[1, j]
            for margin in range(len(columns) - width if folds else 0):
                j = margin if margin < before else margin + width
                if columns[j] >= 0:
                    line[before + columns[j]] += line[j]
            i = stride * group + p
            for j in range(width):
                x[plane, i, j] = line[np.uintp(before + j)]
