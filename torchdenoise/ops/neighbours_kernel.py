"""Filters that need each value of a window, a row at a time."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, helper, kernel, planes
from ..backend.networks import LANES, median_block
from ..backend.threads import launch
from .borders_kernel import mirrored


def window_median(x: Tensor, window: int, dims: int) -> Tensor:
    return run_windows(_median, x, window, tuple(range(window)))


def run_windows(function: Callable[..., None], x: Tensor, window: int, setting: object) -> Tensor:
    result, images = empty(x, x.shape), planes(x)
    rows, columns = (mirrored(size, window // 2) for size in x.shape[-2:])
    arguments = images, planes(result), rows, columns, setting
    launch(function, len(images) * x.shape[-2], x.numel() * window, *arguments)
    return result


@helper
def load_lines(
    lines: np.ndarray, x: np.ndarray, rows: np.ndarray, columns: np.ndarray, job: int, fresh: bool
) -> None:
    """The mirrored rows of a job's windows, in any order: unless `fresh`, only one is replaced."""
    _, height, width = x.shape
    window, (plane, i) = len(lines), divmod(job, height)
    for k in range(i if fresh or i == 0 else i + window - 1, i + window):
        line, row = k % window, rows[k]
        for j in range(width):
            lines[line, np.uintp(j + window // 2)] = x[plane, row, j]
        for margin in range(window - 1):
            j = margin if margin < window // 2 else margin + width
            lines[line, j] = x[plane, row, columns[j]]


@kernel
def _median(
    start: int,
    stop: int,
    x: np.ndarray,
    result: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    shifts: tuple[int, ...],
) -> None:
    _, height, width = x.shape
    lines, medians = (
        np.zeros((len(shifts), len(columns) + LANES), x.dtype),
        np.empty(LANES, x.dtype),
    )
    for job in range(start, stop):
        load_lines(lines, x, rows, columns, job, job == start)
        plane, i = divmod(job, height)
        target = result[plane, i] if width >= LANES else medians
        for column in range(0, width, LANES):
            median_block(target, lines, shifts, min(column, len(target) - LANES))
        for j in range(width if width < LANES else 0):
            result[plane, i, j] = medians[j]
