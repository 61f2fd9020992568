"""The median filter and its gradient, a row at a time."""

import math

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, empty, planes
from ..backend.dispatch import Gradients
from ..backend.lanewise import copy, lanewise
from ..backend.pointers import row, spaced
from ..backend.sorting_networks import median
from ..backend.threads import ThreadScratch, launch
from .axes import Sides, per_axis
from .borders_kernel import mirrored, window_planes
from .geometry import Size

_middle = lanewise(lambda values: [median(values)])


def window_median(x: Tensor, window: Sides, dims: int) -> Tensor:
    sides, result, images = per_axis(window, dims), empty(x, x.shape), planes(x)
    count, pitch = math.prod(sides[:-1]), x.shape[-1] + sides[-1] - 1
    places = tuple([line * pitch + k for line in range(count) for k in range(sides[-1])])
    arguments = (
        images,
        planes(result),
        *_reading(x, sides),
        ThreadScratch((count, pitch), images.dtype),
    )
    launch(_median, len(images) * x.shape[-2], x.numel() * count, *arguments, places)
    return result


def median_gradient(x: Tensor, window: Sides, dims: int, grad: Tensor) -> Gradients:
    result, depth = x.new_zeros(x.shape), math.prod(x.shape[-dims:-2])
    arrays = map(planes, (x, window_median(x, window, dims), grad, result))
    reading = _reading(x, per_axis(window, dims))
    launch(_route, len(reading[0]) // depth, x.numel() * 4, depth, *arrays, *reading)
    return [result]


def _reading(x: Tensor, sides: Size) -> tuple[np.ndarray, ...]:
    return window_planes(x, sides), *map(mirrored, x.shape[-2:], sides[-2:])


@bare_kernel
def _median(
    start: int,
    stop: int,
    x: np.ndarray,
    result: np.ndarray,
    slices: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    lines: np.ndarray,
    places: tuple[int, ...],
) -> None:
    """`lines` holds the mirrored rows of the windows, in any order, so only the last are new."""
    _, height, width = x.shape
    tall, half = len(rows) - height + 1, (len(columns) - width) >> 1
    for job in range(start, stop):
        plane, i = job // height, job % height
        for new in range(len(lines) if job == start or i == 0 else slices.shape[1]):
            deep, k = new % slices.shape[1], i + tall - 1 - new // slices.shape[1]
            line, own = (
                row(lines, deep * tall + k % tall),
                row(x, row(slices, plane)[deep], row(rows)[k]),
            )
            copy(width, (row(line, half),), (own,))
            for margin in range(2 * half):
                j = margin if margin < half else margin + width
                line[j] = own[row(columns)[j]]
        _middle(width, (row(result, plane, i),), (spaced(row(lines), places),))


@bare_kernel
def _route(
    start: int,
    stop: int,
    depth: int,
    x: np.ndarray,
    medians: np.ndarray,
    grad: np.ndarray,
    result: np.ndarray,
    slices: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> None:
    _, height, width = x.shape
    tall, wide = len(rows) - height + 1, len(columns) - width + 1
    for job in range(start * depth * height, stop * depth * height):
        plane, i = job // height, job % height
        for j in range(width):
            middle, found = row(medians, plane, i)[j], -1
            # Backwards, to end on the first, and with no branch to mispredict.
            for deep in range(slices.shape[1] - 1, -1, -1):
                for k in range(i + tall - 1, i - 1, -1):
                    first = (row(slices, plane)[deep] * height + row(rows)[k]) * width
                    for across in range(j + wide - 1, j - 1, -1):
                        place = first + row(columns)[across]
                        found = place if row(x)[place] == middle else found
            if found >= 0:
                row(result)[found] += row(grad, plane, i)[j]
