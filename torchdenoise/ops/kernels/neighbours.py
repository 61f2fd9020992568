"""The sliding median by a sorting network, which has no branches and so runs on whole rows."""

from functools import cache

import numpy as np
from torch import Tensor

from .runtime import kernel, launch, planes
from .windows import mirrored

_STRETCH = 256  # Pixels at a time, so that all of their windows stay in cache.


def window_median(x: Tensor, window: int) -> Tensor:
    result = x.new_empty(x.shape)
    images = planes(x)
    rows, columns = (mirrored(size, window // 2) for size in x.shape[-2:])
    arguments = images, planes(result), rows, columns, _network(window**2)
    launch(_median, len(images) * x.shape[-2], x.numel() * window, *arguments)
    return result


@cache
def _network(count: int) -> np.ndarray:
    """Batcher's odd-even merge sort, less the exchanges that cannot reach the middle value."""
    exchanges = []
    for power in range((count - 1).bit_length()):
        run = 2**power
        for gap in (run >> shift for shift in range(power + 1)):
            for first in range(gap % run, count - gap, 2 * gap):
                lows = range(first, min(first + gap, count - gap))
                exchanges += [
                    (i, i + gap) for i in lows if i // (2 * run) == (i + gap) // (2 * run)
                ]
    needed, kept = {count // 2}, []
    for pair in exchanges[::-1]:
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return np.array(kept[::-1], np.uintp).reshape(-1, 2)


@kernel
def _median(
    start: int,
    stop: int,
    x: np.ndarray,
    result: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    network: np.ndarray,
) -> None:
    _, height, width = x.shape
    window = len(rows) - height + 1
    lines = np.empty((window, len(columns)), x.dtype)
    values = np.empty((window**2, _STRETCH), x.dtype)
    for job in range(start, stop):
        plane, i = divmod(job, height)
        for k in range(window):
            row = rows[i + k]
            for j in range(width):
                lines[k, np.uintp(j + window // 2)] = x[plane, row, j]
            for margin in range(window - 1):
                j = margin if margin < window // 2 else margin + width
                lines[k, j] = x[plane, row, columns[j]]
        for first in range(0, width, _STRETCH):
            count = min(_STRETCH, width - first)
            for k in range(window**2):
                down, across = divmod(k, window)
                for j in range(count):
                    values[k, j] = lines[down, np.uintp(first + across + j)]
            for exchange in range(len(network)):
                lower, upper = network[exchange, 0], network[exchange, 1]
                for j in range(count):
                    a, b = values[lower, j], values[upper, j]
                    values[lower, j], values[upper, j] = np.minimum(a, b), np.maximum(a, b)
            for j in range(count):
                result[plane, i, np.uintp(first + j)] = values[window**2 // 2, j]
