"""Kernels for the mean and variance in a sliding window, which work one row at a time."""

import numpy as np
from torch import Tensor

from ..backend.compiling import kernel, planes
from ..backend.memory import empty
from ..backend.threads import launch
from .axes import Sides, per_axis
from .borders_kernel import mirrored, window_planes
from .depth_kernel import along_first_axis
from .geometry import FilterBank, Size

_MAX_UNROLLED = 15


def filter_axis(x: Tensor, dim: int, bank: FilterBank) -> Tensor:
    return along_first_axis(x, dim, bank)


def window_moments(x: Tensor, window: Sides, dims: int) -> tuple[Tensor, Tensor]:
    sides, moments = per_axis(window, dims), (empty(x, x.shape), empty(x, x.shape))
    run_moments(x, sides[-2:], *map(planes, moments), None)
    if dims == 2:
        return moments
    merged, slices = (empty(x, x.shape), empty(x, x.shape)), window_planes(x, sides)
    arrays = (planes(values.flatten(-2), 1) for values in (x, *moments, *merged))
    launch(_merge_slices, len(slices), x.numel(), slices, *arrays)
    return merged


def run_moments(x: Tensor, sides: Size, *arrays: np.ndarray | None) -> None:
    images, (rows, columns) = planes(x), map(mirrored, x.shape[-2:], sides)
    # As a tuple, the window's length is a constant to the compiler, which unrolls the sums.
    shifts = tuple(range(sides[1])) if sides[1] <= _MAX_UNROLLED else np.arange(sides[1])
    launch(_moments, len(images) * x.shape[-2], x.numel(), images, *arrays, rows, columns, shifts)


@kernel
def _merge_slices(
    start: int,
    stop: int,
    slices: np.ndarray,
    x: np.ndarray,
    deviations: np.ndarray,
    variances: np.ndarray,
    deviation: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Combine the moments within each slice into the moments of a 3-D window."""
    weight = x.dtype.type(1 / slices.shape[1])
    for plane in range(start, stop):
        deviation[plane], variance[plane] = 0, 0
        for other in slices[plane]:
            for j in range(x.shape[1]):
                difference = (x[plane, j] - x[other, j]) + deviations[other, j]
                deviation[plane, j] += difference * weight
                variance[plane, j] += (variances[other, j] + difference * difference) * weight
        for j in range(x.shape[1]):
            variance[plane, j] -= deviation[plane, j] * deviation[plane, j]


@kernel
def _moments(
    start: int,
    stop: int,
    x: np.ndarray,
    deviation: np.ndarray,
    variance: np.ndarray | None,
    noise_variances: np.ndarray | None,
    rows: np.ndarray,
    columns: np.ndarray,
    shifts: tuple[int, ...] | np.ndarray,
) -> None:
    """Write both moments or, given noise variances, only the deviation times its Wiener weight."""
    _, height, width = x.shape
    half, window_height = len(shifts) // 2, len(rows) - height + 1
    row_weight = x.dtype.type(1 / window_height)
    zero, column_weight = x.dtype.type(0), x.dtype.type(1 / len(shifts))
    centre = np.empty(len(columns), x.dtype)
    first = np.empty(len(columns), x.dtype)
    second = np.empty(len(columns), x.dtype)
    for job in range(start, stop):
        plane, i = divmod(job, height)
        top = rows[i]
        for j in range(width):
            centre[j + half] = x[plane, i, j]
            difference = x[plane, top, j] - x[plane, i, j]
            first[j + half] = difference * row_weight
            second[j + half] = difference * difference * row_weight
        for k in range(1, window_height):
            if k != window_height // 2:
                row = rows[i + k]
                for j in range(width):
                    difference = x[plane, row, j] - centre[j + half]
                    first[j + half] += difference * row_weight
                    second[j + half] += difference * difference * row_weight
        for k in range(2 * half):
            j = k if k < half else width + k
            source = half + columns[j]
            centre[j], first[j], second[j] = centre[source], first[source], second[source]
        noise = zero if noise_variances is None else noise_variances[plane]
        for j in range(width):
            total = squares = zero
            for k in range(len(shifts)):
                at = np.uintp(j + k)
                difference = centre[at] - centre[j + half] + first[at]
                total += difference
                squares += second[at] - first[at] * first[at] + difference * difference
            mean = total * column_weight
            local_variance = squares * column_weight - mean * mean
            if variance is not None:
                deviation[plane, i, j] = -mean
                variance[plane, i, j] = local_variance
            else:
                weight = noise / local_variance if local_variance > noise else np.sign(noise)
                deviation[plane, i, j] = -mean * weight
