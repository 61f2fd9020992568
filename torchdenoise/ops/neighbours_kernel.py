"""Filters that need each value of a window, a row at a time."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, helper, kernel, planes
from ..backend.networks import LANES, median_block
from ..backend.threads import launch
from .axes import Sides, per_axis
from .borders_kernel import mirrored, window_planes
from .geometry import Size


def window_median(x: Tensor, window: Sides, dims: int) -> Tensor:
    sides = per_axis(window, dims)
    # As tuples, the counts are constants to the compiler.
    return run_windows(_median, x, sides, (0,) * math.prod(sides[:-1]), (0,) * sides[-1])


def run_windows(function: Callable[..., None], x: Tensor, sides: Size, *settings: object) -> Tensor:
    result, images = empty(x, x.shape), planes(x)
    reading = window_planes(x, sides), *map(mirrored, x.shape[-2:], sides[-2:])
    arguments = images, planes(result), *reading, *settings
    launch(function, len(images) * x.shape[-2], x.numel() * math.prod(sides[:-1]), *arguments)
    return result


@helper
def load_lines(
    lines: np.ndarray,
    x: np.ndarray,
    slices: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    job: int,
    fresh: bool,
) -> None:
    """The mirrored rows of a job's windows, in any order: unless `fresh`, only the last are new."""
    _, height, width = x.shape
    tall, half, (plane, i) = (
        len(rows) - height + 1,
        (len(columns) - width) // 2,
        divmod(job, height),
    )
    for k in range(i if fresh or i == 0 else i + tall - 1, i + tall):
        for deep in range(slices.shape[1]):
            line, source, row = deep * tall + k % tall, slices[plane, deep], rows[k]
            for j in range(width):
                lines[line, np.uintp(j + half)] = x[source, row, j]
            for margin in range(2 * half):
                j = margin if margin < half else margin + width
                lines[line, j] = x[source, row, columns[j]]


@kernel
def _median(
    start: int,
    stop: int,
    x: np.ndarray,
    result: np.ndarray,
    slices: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    down: tuple[int, ...],
    across: tuple[int, ...],
) -> None:
    _, height, width = x.shape
    lines, medians = np.zeros((len(down), len(columns) + LANES), x.dtype), np.empty(LANES, x.dtype)
    for job in range(start, stop):
        load_lines(lines, x, slices, rows, columns, job, job == start)
        plane, i = divmod(job, height)
        target = result[plane, i] if width >= LANES else medians
        for column in range(0, width, LANES):
            median_block(target, lines, down, across, min(column, len(target) - LANES))
        for j in range(width if width < LANES else 0):
            result[plane, i, j] = medians[j]
