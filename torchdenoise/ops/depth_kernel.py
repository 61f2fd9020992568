"""Filtering along one axis that is not the last, as weighted sums of whole rows or slices."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, kernel, planes
from ..backend.rows import address, weighted_sums
from ..backend.threads import launch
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
    launch(combine_rows, len(stacks) * shape[dim], x.numel(), stacks, targets, *matrix)
    return result


@kernel
def combine_rows(
    start: int,
    stop: int,
    x: np.ndarray,
    result: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
) -> None:
    _, depth, width = x.shape
    sources = np.empty(np.max(starts[1:] - starts[:-1]), np.intp)
    for job in range(start, stop):
        stack, row = divmod(job, result.shape[1])
        first, terms = starts[row], starts[row + 1] - starts[row]
        for k in range(terms):
            sources[k] = address(x, (stack * depth + columns[first + k]) * width)
        weighted_sums(address(result, job * width), 0, sources, weights[first:], terms, width)
