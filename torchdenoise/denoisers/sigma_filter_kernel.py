"""The sigma filter, a row at a time."""

import numpy as np
from torch import Tensor

from ..backend.compiling import kernel, per_plane
from ..ops.axes import Sides, per_axis
from ..ops.neighbours_kernel import load_lines, run_windows


def mean_difference_within(x: Tensor, limit: Tensor, window: Sides) -> Tensor:
    return run_windows(_mean_difference, x, per_axis(window, x.ndim - 2), per_plane(limit, x))


@kernel
def _mean_difference(
    start: int,
    stop: int,
    x: np.ndarray,
    result: np.ndarray,
    slices: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    limits: np.ndarray,
) -> None:
    _, height, width = x.shape
    tall, zero, one = len(rows) - height + 1, x.dtype.type(0), x.dtype.type(1)
    lines = np.empty((slices.shape[1] * tall, len(columns)), x.dtype)
    totals, counts = np.empty(width, x.dtype), np.empty(width, x.dtype)
    for job in range(start, stop):
        load_lines(lines, x, slices, rows, columns, job, job == start)
        plane, i = divmod(job, height)
        limit = limits[plane]
        totals[:], counts[:] = 0, 0
        for k in range(len(lines)):  # In one order for every row, whichever thread has it.
            line = k // tall * tall + (i + k) % tall
            for across in range(len(columns) - width + 1):
                for j in range(width):
                    difference = x[plane, i, j] - lines[line, np.uintp(j + across)]
                    alike = zero if abs(difference) >= limit else one
                    totals[j] += alike * difference
                    counts[j] += alike
        for j in range(width):
            result[plane, i, j] = totals[j] / max(counts[j], one)
