"""Conversion of filter banks to the index tables that their kernels read.

With flat arrays, one compilation works for any filters and any number of levels.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..backend.threads import ThreadScratch
from .borders import source_index
from .geometry import FilterBank

_SIZES = "height", "width", "band_height", "band_width", "before", "stride", "dilation", "padded"
_TABLES = "rows", "columns", "starts", "band_rows", "first_taps", "second_taps"
_BANK = np.dtype([(name, np.intp) for name in (*_SIZES, *_TABLES, "place")])


class Plan(NamedTuple):
    """The tables for 2-D filter banks that share the same filters.

    Attributes:
        banks: One record per bank. `padded` is the padded row width, the `_TABLES` fields are
            offsets into `tables`, and `place` is the offset of its four bands in a shared buffer.
        tables: The results of `_sources` for rows and columns, and of `_adjoint_tables`.
        taps: The `(length + 1, F)` taps. The last row is zero, for `_adjoint_tables` to refer to.
    """

    banks: np.ndarray
    tables: np.ndarray
    taps: np.ndarray


@lru_cache(maxsize=256)
def plan_for(
    banks: tuple[FilterBank, ...], dtype: np.dtype
) -> tuple[Plan, ThreadScratch, ThreadScratch, ThreadScratch]:
    """Return the plan, and scratch buffers for lines, row addresses and row weights."""
    records, tables, offset, span, terms = [], list[np.ndarray](), 0, 0, len(banks[0].taps[0])
    for bank in banks:
        parts = [_sources(bank, 0), _sources(bank, 1), *_adjoint_tables(bank)]
        starts = np.cumsum([sum(map(len, tables)), *map(len, parts[:-1])])
        sizes = *bank.size, *bank.band_size, bank.before, bank.stride, bank.dilation, len(parts[1])
        records.append((*sizes, *starts, offset))
        tables, offset = tables + parts, offset + 4 * bank.band_size[0] * bank.band_size[1]
        span = max(span, len(parts[1]) + len(bank.taps[0]) * bank.dilation + 2)
        terms = max(terms, int(np.diff(parts[2]).max()))
    taps = np.array([*zip(*banks[0].taps, strict=True), (0,) * len(banks[0].taps)], dtype)
    plan = Plan(np.array(records, _BANK), np.concatenate(tables), taps)
    lines, weights = ThreadScratch((7, span), dtype), ThreadScratch((2, 4 * terms), dtype)
    return plan, lines, ThreadScratch((3, 2 * terms)), weights


def _sources(bank: FilterBank, axis: int) -> np.ndarray:
    """Return the image row or column for each padded one that the filters read; −1 for zeros."""
    size = bank.size[axis]
    return source_index(-bank.before, size + bank.after(axis), size, bank.border)


def _adjoint_tables(bank: FilterBank) -> tuple[np.ndarray, ...]:
    """List the band rows that the adjoint sums for each group of `stride` image rows.

    An entry is a band row and the indices of the taps that link it to the group's first and second
    row. Return the start of each group's entries, followed by the three columns of the entries.
    """
    length, stride = len(bank.taps[0]), bank.stride
    band_row, tap = np.indices((bank.band_size[0], length)).reshape(2, -1)
    row = _sources(bank, 0)[stride * band_row + bank.dilation * tap]
    group, phase = np.divmod(row, stride)
    reads_both = (stride == 2) & (phase == 0) & (tap < length - 1) & (np.roll(row, -1) == row + 1)
    first = np.where(phase == 0, tap, length)
    second = np.where(reads_both, tap + 1, np.where(phase == 1, tap, length))
    kept = np.flatnonzero(~np.roll(reads_both, 1))
    kept = kept[np.argsort(group[kept], kind="stable")]
    starts = np.searchsorted(group[kept], np.arange(-(-bank.size[0] // stride) + 1))
    return starts, band_row[kept], first[kept], second[kept]
