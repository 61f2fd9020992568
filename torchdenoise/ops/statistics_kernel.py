"""Statistics of rows. Medians use NumPy's vectorised selection, which beats a compiled loop."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.compiling import bare_kernel, planes, summing_helper
from ..backend.pointers import row
from ..backend.threads import launch

_CHUNK = 1024  # This many values are summed in their own dtype, then added to a float64 total.


def mean_square(values: Tensor) -> Tensor:
    rows, result = planes(values, 1), values.new_empty(values.shape[:-1])
    launch(_mean_squares, len(rows), values.numel() // 4, rows, planes(result, 0))
    return result


@summing_helper
def mean_square_of(values: Any, count: int) -> float:
    total = 0.0
    for first in range(0, count, _CHUNK):
        part = values[first] * values[first]
        for j in range(first + 1, count if count < first + _CHUNK else first + _CHUNK):
            part += values[j] * values[j]
        total += part
    return total / count


@bare_kernel
def _mean_squares(start: int, stop: int, x: np.ndarray, result: np.ndarray) -> None:
    for index in range(start, stop):
        result[index] = mean_square_of(row(x, index), x.shape[1])


def _middle_ranks(values: np.ndarray, skip_zeros: bool) -> tuple[int, int]:
    span = len(values) + (int(np.count_nonzero(values == 0)) if skip_zeros else 0)
    return (span - 1) // 2, min(span // 2, len(values) - 1)


def median(values: Tensor, skip_zeros: bool) -> Tensor:
    rows = planes(values, 1)
    result = values.new_empty(values.shape[:-1])
    medians = planes(result, 0)

    def select(start: int, stop: int) -> None:
        for index in range(start, stop):
            lower, upper = _middle_ranks(rows[index], skip_zeros)
            partitioned = np.partition(rows[index], upper)
            below = partitioned[upper] if lower == upper else partitioned[:upper].max()
            medians[index] = below / 2 + partitioned[upper] / 2

    launch(select, len(rows), values.numel() // 4)
    return result


def middle_indices(values: Tensor, skip_zeros: bool) -> Tensor:
    positions = []
    for line in planes(values, 1):
        ranks = list(_middle_ranks(line, skip_zeros))
        positions.append(np.argpartition(line, ranks)[ranks])
    return torch.from_numpy(np.stack(positions)).reshape(*values.shape[:-1], 2)
