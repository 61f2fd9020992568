"""Filtering along one axis that is not the last, as weighted sums of whole rows or slices."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, empty, planes
from ..backend.lanewise import copy
from ..backend.pointers import address, row
from ..backend.rows import weighted_sums
from ..backend.threads import ThreadScratch, launch
from .borders import source_index
from .geometry import FilterBank


class Matrix(NamedTuple):
    """A sparse one: where each row's entries start, and their columns and `(count, 1)` weights."""

    starts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


@lru_cache(maxsize=256)
def first_axis_matrix(bank: FilterBank, adjoint: bool, dtype: np.dtype) -> Matrix:
    """What the bank does along its first axis. Each filter's outputs follow those of the last."""
    size, count = bank.size[0], bank.band_size[0]
    which, output, tap = np.indices((len(bank.taps), count, len(bank.taps[0]))).reshape(3, -1)
    read = source_index(-bank.before, size + bank.after(0), size, bank.border)
    rows, columns = which * count + output, read[bank.stride * output + bank.dilation * tap]
    kept = columns >= 0
    rows, columns = (columns, rows) if adjoint else (rows, columns)
    order = np.flatnonzero(kept)[np.argsort(rows[kept], kind="stable")]
    starts = np.searchsorted(
        rows[order], np.arange((size if adjoint else len(bank.taps) * count) + 1)
    )
    return Matrix(starts, columns[order], np.array(bank.taps, dtype)[which, tap][order, None])


def along_first_axis(x: Tensor, dim: int, bank: FilterBank, adjoint: bool = False) -> Tensor:
    """The bank's first axis is the axis `dim` of `x`, counted from the last."""
    stacks = planes(x.unsqueeze(-1).flatten(dim))
    matrix, shape = first_axis_matrix(bank, adjoint, stacks.dtype), list(x.shape)
    shape[dim] = len(matrix.starts) - 1
    result = empty(x, shape)
    targets = planes(result.unsqueeze(-1).flatten(dim))
    launch(
        combine_rows,
        len(stacks) * shape[dim],
        x.numel(),
        stacks,
        targets,
        *matrix,
        ThreadScratch(matrix.columns.shape),
    )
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
    """`sources` has room for all columns."""
    for job in range(start, stop):
        stack, i = job // result.shape[1], job % result.shape[1]
        first, terms, target = starts[i], starts[i + 1] - starts[i], row(result, stack, i)
        for k in range(terms):
            row(sources)[k] = address(row(x, stack, row(columns)[first + k]))
        if terms:
            weighted_sums(target, target, row(sources), row(weights, first), 1, terms, x.shape[2])
        else:
            copy(x.shape[2], (target,), (0,))
