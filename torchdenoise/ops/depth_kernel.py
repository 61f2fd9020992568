"""Filtering along one axis that is not the last, as weighted sums of whole rows or slices."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, planes
from ..backend.lanewise import copy
from ..backend.memory import empty
from ..backend.pointers import address, row
from ..backend.rows import weighted_sums
from ..backend.threads import ThreadScratch, launch
from .borders import source_index
from .geometry import FilterBank


class Matrix(NamedTuple):
    """A sparse matrix in compressed sparse row (CSR) format, with `(count, 1)` weights."""

    starts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


@lru_cache(maxsize=256)
def first_axis_matrix(bank: FilterBank, adjoint: bool, dtype: np.dtype) -> Matrix:
    """Return the bank's matrix along its first axis, with the filters' outputs concatenated."""
    size, count = bank.size[0], bank.band_size[0]
    band, output, tap = np.indices((len(bank.taps), count, len(bank.taps[0]))).reshape(3, -1)
    source = source_index(-bank.before, size + bank.after(0), size, bank.border)
    rows, columns = band * count + output, source[bank.stride * output + bank.dilation * tap]
    valid = columns >= 0
    rows, columns = (columns, rows) if adjoint else (rows, columns)
    order = np.flatnonzero(valid)[np.argsort(rows[valid], kind="stable")]
    height = size if adjoint else len(bank.taps) * count
    starts = np.searchsorted(rows[order], np.arange(height + 1))
    return Matrix(starts, columns[order], np.array(bank.taps, dtype)[band, tap][order, None])


def along_first_axis(x: Tensor, dim: int, bank: FilterBank, adjoint: bool = False) -> Tensor:
    """Apply the filtering of the bank's first axis along the (negative) axis `dim` of `x`."""
    stacks = planes(x.unsqueeze(-1).flatten(dim))
    matrix, shape = first_axis_matrix(bank, adjoint, stacks.dtype), list(x.shape)
    shape[dim] = len(matrix.starts) - 1
    result = empty(x, shape)
    targets = planes(result.unsqueeze(-1).flatten(dim))
    scratch = ThreadScratch(matrix.columns.shape)
    launch(combine_rows, len(stacks) * shape[dim], x.numel(), stacks, targets, *matrix, scratch)
    return result


@bare_kernel
def combine_rows(
    start: int,
    stop: int,
    x: np.ndarray,
    result: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    sources: np.ndarray,
) -> None:
    """Multiply each stack by a sparse `Matrix`. `sources` is scratch space as long as `columns`."""
    for job in range(start, stop):
        stack, i = job // result.shape[1], job % result.shape[1]
        first, terms, target = starts[i], starts[i + 1] - starts[i], row(result, stack, i)
        for k in range(terms):
            row(sources)[k] = address(row(x, stack, row(columns)[first + k]))
        if terms:
            weighted_sums(target, target, row(sources), row(weights, first), 1, terms, x.shape[2])
        else:
            copy(x.shape[2], (target,), (0,))
