"""Kernels for the median filter and its gradient, which work one row at a time."""

import math

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, planes
from ..backend.dispatch import Gradients
from ..backend.lanewise import copy, lanewise
from ..backend.memory import empty
from ..backend.pointers import offset_pointers, row
from ..backend.sorting_networks import median
from ..backend.threads import ThreadScratch, launch
from .axes import Sides, per_axis
from .borders_kernel import mirrored, window_planes
from .geometry import Size

_median_of_rows = lanewise(lambda values: [median(values)])


def window_median(x: Tensor, window: Sides, dims: int) -> Tensor:
    sides, result, images = per_axis(window, dims), empty(x, x.shape), planes(x)
    count, pitch = math.prod(sides[:-1]), x.shape[-1] + sides[-1] - 1
    offsets = tuple([line * pitch + k for line in range(count) for k in range(sides[-1])])
    scratch = ThreadScratch((count, pitch), images.dtype)
    arguments = images, planes(result), *_window_indices(x, sides), scratch
    launch(_median, len(images) * x.shape[-2], x.numel() * count, *arguments, offsets)
    return result


def median_gradient(x: Tensor, window: Sides, dims: int, grad: Tensor) -> Gradients:
    result, depth = x.new_zeros(x.shape), math.prod(x.shape[-dims:-2])
    arrays = map(planes, (x, window_median(x, window, dims), grad, result))
    indices = _window_indices(x, per_axis(window, dims))
    launch(_route_gradient, len(indices[0]) // depth, x.numel() * 4, depth, *arrays, *indices)
    return [result]


def _window_indices(x: Tensor, sides: Size) -> tuple[np.ndarray, ...]:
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
    offsets: tuple[int, ...],
) -> None:
    """Filter rows. `lines` is a ring buffer of padded window rows, so only new rows are copied."""
    _, height, width = x.shape
    window_height, half = len(rows) - height + 1, (len(columns) - width) >> 1
    for job in range(start, stop):
        plane, i = job // height, job % height
        for new in range(len(lines) if job == start or i == 0 else slices.shape[1]):
            z, k = new % slices.shape[1], i + window_height - 1 - new // slices.shape[1]
            line = row(lines, z * window_height + k % window_height)
            source = row(x, row(slices, plane)[z], row(rows)[k])
            copy(width, (row(line, half),), (source,))
            for pad in range(2 * half):
                j = pad if pad < half else pad + width
                line[j] = source[row(columns)[j]]
        _median_of_rows(width, (row(result, plane, i),), (offset_pointers(row(lines), offsets),))


@bare_kernel
def _route_gradient(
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
    window_height, window_width = len(rows) - height + 1, len(columns) - width + 1
    for job in range(start * depth * height, stop * depth * height):
        plane, i = job // height, job % height
        for j in range(width):
            value, found = row(medians, plane, i)[j], -1
            # Search backwards to end on the first match, with no branch to mispredict.
            for z in range(slices.shape[1] - 1, -1, -1):
                for k in range(i + window_height - 1, i - 1, -1):
                    first = (row(slices, plane)[z] * height + row(rows)[k]) * width
                    for column in range(j + window_width - 1, j - 1, -1):
                        index = first + row(columns)[column]
                        found = index if row(x)[index] == value else found
            if found >= 0:
                row(result)[found] += row(grad, plane, i)[j]
