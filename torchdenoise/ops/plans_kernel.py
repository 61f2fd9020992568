"""Filter banks as the tables that their kernels read.

Flat arrays let one compilation serve any filters, and any number of levels.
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
    """Of planar banks with the same filters.

    Attributes:
        banks: A record of each. `padded` is the width that its filters read. The tables' fields say
            where each starts, and `place` where its four bands would, after those of the last.
        tables: `_sources` for rows and columns, and `_readers`.
        taps: `(length + 1, F)`. The last are zeros, for `_readers` to point at.
    """

    banks: np.ndarray
    tables: np.ndarray
    taps: np.ndarray


@lru_cache(maxsize=256)
def plan_for(
    banks: tuple[FilterBank, ...], dtype: np.dtype
) -> tuple[Plan, ThreadScratch, ThreadScratch, ThreadScratch]:
    """With the scratch for lines, for the addresses of rows, and for their weights."""
    records, tables, place, span, terms = [], list[np.ndarray](), 0, 0, len(banks[0].taps[0])
    for bank in banks:
        own = [_sources(bank, 0), _sources(bank, 1), *_readers(bank)]
        firsts = np.cumsum([sum(map(len, tables)), *map(len, own[:-1])])
        sizes = *bank.size, *bank.band_size, bank.before, bank.stride, bank.dilation, len(own[1])
        records.append((*sizes, *firsts, place))
        tables, place = tables + own, place + 4 * bank.band_size[0] * bank.band_size[1]
        span = max(span, len(own[1]) + len(bank.taps[0]) * bank.dilation + 2)
        terms = max(terms, int(np.diff(own[2]).max()))
    taps = np.array([*zip(*banks[0].taps, strict=True), (0,) * len(banks[0].taps)], dtype)
    plan = Plan(np.array(records, _BANK), np.concatenate(tables), taps)
    return (
        plan,
        ThreadScratch((7, span), dtype),
        ThreadScratch((3, 2 * terms)),
        ThreadScratch((2, 4 * terms), dtype),
    )


def _sources(bank: FilterBank, axis: int) -> np.ndarray:
    """The image row or column behind each one that the filters read; −1 for zeros."""
    size = bank.size[axis]
    return source_index(-bank.before, size + bank.after(axis), size, bank.border)


def _readers(bank: FilterBank) -> tuple[np.ndarray, ...]:
    """What the adjoint gathers for each group of `stride` image rows.

    An entry is a band row and the taps with which it read the group's first and second row.
    Returned are where each group's entries start, and the entries' three columns.
    """
    length, stride = len(bank.taps[0]), bank.stride
    band_row, tap = np.indices((bank.band_size[0], length)).reshape(2, -1)
    row = _sources(bank, 0)[stride * band_row + bank.dilation * tap]
    group, place = np.divmod(row, stride)
    reads_both = (stride == 2) & (place == 0) & (tap < length - 1) & (np.roll(row, -1) == row + 1)
    first = np.where(place == 0, tap, length)
    second = np.where(reads_both, tap + 1, np.where(place == 1, tap, length))
    kept = np.flatnonzero(~np.roll(reads_both, 1))
    kept = kept[np.argsort(group[kept], kind="stable")]
    starts = np.searchsorted(group[kept], np.arange(-(-bank.size[0] // stride) + 1))
    return starts, band_row[kept], first[kept], second[kept]
