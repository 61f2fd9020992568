"""Kernels for the filter bank and its adjoint. They work row by row in cache-sized buffers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.compiling import bare_kernel, helper, planes
from ..backend.lanewise import copy
from ..backend.memory import empty
from ..backend.pointers import address, row
from ..backend.records import with_fields
from ..backend.rows import weighted_sums
from ..backend.threads import launch
from .depth_kernel import along_first_axis
from .geometry import FilterBank
from .plans_kernel import Plan, plan_for

Scratch = tuple[np.ndarray, ...]


def analyse(x: Tensor, bank: FilterBank) -> tuple[Tensor, Tensor]:
    if len(bank.size) == 3:
        return _analyse_volume(x, bank)
    low = empty(x, (*x.shape[:-2], *bank.band_size))
    high = empty(x, (*x.shape[:-2], len(bank.taps) ** 2 - 1, *bank.band_size))
    images = planes(x)
    arrays = images, planes(low), planes(high), *plan_for((bank,), images.dtype)
    launch(analyse_planes, len(images) * bank.band_size[0], x.numel(), *arrays)
    return low, high


def synthesise(low: Tensor, high: Tensor | None, bank: FilterBank) -> Tensor:
    if len(bank.size) == 3:
        return _synthesise_volume(low, high, bank)
    x = empty(low, (*low.shape[:-2], *bank.size))
    images, groups = planes(x), -(-bank.size[0] // bank.stride)
    arrays = images, planes(low), planes(low if high is None else high)
    plan = plan_for((bank,), images.dtype)
    launch(_synthesise_planes, len(images) * groups, x.numel(), *arrays, *plan)
    return x


def _in_plane(bank: FilterBank) -> FilterBank:
    return with_fields(bank, size=bank.size[1:], band_size=bank.band_size[1:])


def _analyse_volume(x: Tensor, bank: FilterBank) -> tuple[Tensor, Tensor]:
    """Filter along depth, then within slices. The lowest bit of a band index is for depth."""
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


@helper
def analyse_rows(
    start: int, stop: int, x: Any, low: Any, high: Any, plan: Plan, level: int, scratch: Scratch
) -> None:
    """Compute the band rows from `start` to `stop`. `x`, `low` and `high` point to planes."""
    bank, taps, (lines, sources, weights) = plan.banks[level], plan.taps, scratch
    rows, columns = row(plan.tables, bank.rows), row(plan.tables, bank.columns)
    length, filters, width, before = len(taps) - 1, taps.shape[1], bank.width, bank.before
    addresses, area = row(sources, 2), bank.band_height * bank.band_width
    for job in range(filters * length):  # Lines 0 and 1 are split into their even and odd samples.
        f, k = job // length, job % length
        split = row(lines, 2 + 2 * f + (k & 1), k >> 1)
        shifted = split if bank.stride == 2 else row(lines, f, k * bank.dilation)
        row(sources, f)[k] = address(shifted)
    for job in range(start, stop):
        plane, i, terms = job // bank.band_height, job % bank.band_height, 0
        for k in range(length):
            source = rows[bank.stride * i + bank.dilation * k]
            if source >= 0:
                addresses[terms] = address(row(x, (plane * bank.height + source) * width))
                row(weights)[terms * filters + filters - 1] = row(taps, k)[filters - 1]
                row(weights)[terms * filters] = row(taps, k)[0]
                terms += 1
        first, second = row(lines, 0, before), row(lines, 1, before)
        if terms:
            weighted_sums(first, second, addresses, row(weights), filters, terms, width)
        for f in range(filters):
            line, even, odd = row(lines, f), row(lines, 2 + 2 * f), row(lines, 3 + 2 * f)
            inside = width if terms else 0
            for pad in range(bank.padded - inside):
                j = pad if pad < before else pad + inside
                line[j] = line[before + columns[j]] if inside and columns[j] >= 0 else 0
            for j in range((bank.padded + 1) >> 1 if bank.stride == 2 else 0):
                even[j], odd[j] = line[2 * j], line[2 * j + 1]
            first = row(high, 3 * plane * area) if f else row(low, plane * area)
            second = row(high, (3 * plane + 1 + f) * area + i * bank.band_width)
            first = row(first, i * bank.band_width)
            inputs = row(sources, f)
            weighted_sums(first, second, inputs, row(taps), filters, length, bank.band_width)


@helper
def synthesise_rows(
    start: int, stop: int, x: Any, low: Any, high: Any, plan: Plan, level: int, scratch: Scratch
) -> None:
    """Apply the adjoint for the groups of `stride` image rows from `start` to `stop`."""
    bank, taps, (lines, sources, weights) = plan.banks[level], plan.taps, scratch
    columns, starts = row(plan.tables, bank.columns), row(plan.tables, bank.starts)
    band_rows, first_taps = row(plan.tables, bank.band_rows), row(plan.tables, bank.first_taps)
    second_taps, addresses, line = (
        row(plan.tables, bank.second_taps),
        row(sources, 2),
        row(lines, 6),
    )
    stride, filters, width, before = bank.stride, taps.shape[1], bank.width, bank.before
    shifts, groups = (len(taps) - 1) // stride, (bank.height + stride - 1) // stride
    count, reach = (bank.padded + stride - 1) // stride, bank.dilation * (shifts - 1)
    area, even, odd = bank.band_height * bank.band_width, row(lines, 4), row(lines, 5)
    # The first four lines are indexed by the row within the group and by the horizontal filter.
    copy(4 * lines.shape[1], (row(lines),), (0,))
    for job in range(filters * shifts * stride):
        term, p = job // stride, job % stride
        f, k = term // shifts, term % shifts
        row(sources, p)[term] = address(row(lines, 2 * p + f, reach - k * bank.dilation))
        row(weights, 1)[job] = row(taps, stride * k + p)[f]
    for job in range(start, stop):
        plane, group = job // groups, job % groups
        for f in range(filters):
            terms = 0
            for vertical in range(filters):
                index = vertical + 2 * f
                band = (
                    row(high, (3 * plane + index - 1) * area) if index else row(low, plane * area)
                )
                for entry in range(starts[group], starts[group + 1]):
                    addresses[terms] = address(row(band, band_rows[entry] * bank.band_width))
                    second_tap = row(taps, second_taps[entry])[vertical]
                    row(weights)[terms * stride + stride - 1] = second_tap
                    row(weights)[terms * stride] = row(taps, first_taps[entry])[vertical]
                    terms += 1
            first, second = row(lines, f, reach), row(lines, 2 + f, reach)
            if not terms:  # No filter read these rows.
                addresses[0], row(weights)[0], row(weights)[1], terms = address(even), 0, 0, 1
                copy(bank.band_width, (even,), (0,))
            weighted_sums(first, second, addresses, row(weights), stride, terms, bank.band_width)
        for p in range(1 if stride * group + 1 == bank.height else stride):
            first = even if stride == 2 else line
            inputs = row(sources, p)
            weighted_sums(first, odd, inputs, row(weights, 1), stride, filters * shifts, count)
            for j in range(count if stride == 2 else 0):
                line[2 * j], line[2 * j + 1] = even[j], odd[j]
            for pad in range(bank.padded - width):
                j = pad if pad < before else pad + width
                if columns[j] >= 0:
                    line[before + columns[j]] += line[j]
            target = row(x, (plane * bank.height + stride * group + p) * width)
            copy(width, (target,), (row(line, before),))


@bare_kernel
def analyse_planes(
    start: int,
    stop: int,
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    plan: Plan,
    *scratch: Any,
) -> None:
    analyse_rows(start, stop, row(x), row(low), row(high), plan, 0, scratch)


@bare_kernel
def _synthesise_planes(
    start: int,
    stop: int,
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    plan: Plan,
    *scratch: Any,
) -> None:
    synthesise_rows(start, stop, row(x), row(low), row(high), plan, 0, scratch)
