"""Window moments, a row at a time."""

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, kernel, planes
from ..backend.threads import launch
from .borders_kernel import mirrored

_WIDEST_UNROLLED = 15


def window_moments(x: Tensor, window: int, dims: int) -> tuple[Tensor, Tensor]:
    deviation, variance = empty(x, x.shape), empty(x, x.shape)
    run_moments(x, window, planes(deviation), planes(variance), None)
    return deviation, variance


def run_moments(x: Tensor, window: int, *arrays: np.ndarray | None) -> None:
    images = planes(x)
    rows, columns = (mirrored(size, window // 2) for size in x.shape[-2:])
    # As a tuple, the window's length is a constant to the compiler, which unrolls the sums.
    shifts = tuple(range(window)) if window <= _WIDEST_UNROLLED else np.arange(window)
    launch(_moments, len(images) * x.shape[-2], x.numel(), images, *arrays, rows, columns, shifts)


@kernel
def _moments(
    start: int,
    stop: int,
    x: np.ndarray,
    deviation: np.ndarray,
    variance: np.ndarray | None,
    noises: np.ndarray | None,
    rows: np.ndarray,
    columns: np.ndarray,
    shifts: tuple[int, ...] | np.ndarray,
) -> None:
    """Writes both moments or, given noise variances, only the deviation times its Wiener weight."""
    _, height, width = x.shape
    half = len(shifts) // 2
    zero, share = x.dtype.type(0), x.dtype.type(1 / len(shifts))
    centre = np.empty(len(columns), x.dtype)
    first = np.empty(len(columns), x.dtype)
    second = np.empty(len(columns), x.dtype)
    for job in range(start, stop):
        plane, i = divmod(job, height)
        top = rows[i]
        for j in range(width):
            centre[j + half] = x[plane, i, j]
            difference = x[plane, top, j] - x[plane, i, j]
            first[j + half] = difference * share
            second[j + half] = difference * difference * share
        for k in range(1, len(shifts)):
            if k != half:
                row = rows[i + k]
                for j in range(width):
                    difference = x[plane, row, j] - centre[j + half]
                    first[j + half] += difference * share
                    second[j + half] += difference * difference * share
        for k in range(2 * half):
            j = k if k < half else width + k
            source = half + columns[j]
            centre[j], first[j], second[j] = centre[source], first[source], second[source]
        noise = zero if noises is None else noises[plane]
        for j in range(width):
            total = squares = zero
            for k in range(len(shifts)):
                at = np.uintp(j + k)
                difference = centre[at] - centre[j + half] + first[at]
                total += difference
                squares += second[at] - first[at] * first[at] + difference * difference
            mean = total * share
            spread = squares * share - mean * mean
            if variance is not None:
                deviation[plane, i, j] = -mean
                variance[plane, i, j] = spread
            else:
                weight = noise / spread if spread > noise else np.sign(noise)
                deviation[plane, i, j] = -mean * weight
