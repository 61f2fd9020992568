"""Helpers with which the filter bank kernels read image patches and accumulate into them.

Every image has three axes here. For a 2-D image and its filters, the middle axis has length 1.
"""

import numpy as np
from torch import Tensor

from ...backend.compiling import helper, kernel, planes, summing_kernel
from ...backend.lanewise import lanewise
from ...backend.pointers import first, offset_pointers, row
from ...backend.products import matrix_rows
from ...ops.borders import pad_around

Run = tuple[int, int, int]
"""Consecutive rows of a slice, as one long row: the first two coordinates, and the length."""

# The dot products of so many bands with so many shifted rows of pixels are summed at once.
_BANDS, _TAPS = 4, 5
_EACH_TAP, _EACH_SUM = tuple(range(_TAPS)), tuple(range(_BANDS * _TAPS))


def as_volumes(x: Tensor, dims: int, kept: int = 0) -> np.ndarray:
    """View `x` as one merged leading axis, `kept` further axes, and three spatial axes."""
    return planes(x.unsqueeze(-2) if dims == 2 else x, 3 + kept)


def mirror_pad(x: Tensor, filters: Tensor) -> np.ndarray:
    dims = filters.ndim - 1
    return as_volumes(pad_around(x, filters.shape[-1] - 1, dims), dims)


def as_matrix(filters: Tensor) -> np.ndarray:
    return planes(filters.flatten(1), 1)


@helper
def padded_bands(bands: int) -> int:
    """Round a number of bands up to the number of rows that `add_to_filters` needs."""
    return -(-bands // _BANDS) * _BANDS


@kernel
def multiply_rows(
    target: np.ndarray, matrix: np.ndarray, source: np.ndarray, offsets: np.ndarray, width: int
) -> None:
    """Set `target` to `matrix` times the rows of `source` that start at `offsets`."""
    lines = np.arange(0, len(matrix) * target.shape[1], target.shape[1])
    matrix_rows(target, lines, source, offsets, matrix, width, False)


@helper
def window_offsets(
    sources: np.ndarray, x: np.ndarray, plane: int, u: int, v: int, size: int
) -> None:
    """Fill `sources` with the offsets of the row `u, v`, shifted to each position in a window."""
    depth = len(sources) // (size * size)
    for a in range(size):
        for b in range(depth):
            start = ((plane * x.shape[1] + u + a) * x.shape[2] + v + b) * x.shape[3]
            for c in range(size):
                sources[(a * depth + b) * size + c] = start + c


@summing_kernel
def add_to_window(
    image: np.ndarray,
    run: Run,
    bands: np.ndarray,
    transposed: np.ndarray,
    parts: np.ndarray,
    size: int,
) -> None:
    """Add the adjoint of the filtering of a run to `image`, using the transposed filters."""
    (u, v, length), pitch = run, bands.shape[1]
    taps = size * size * (size if image.shape[1] > 1 else 1)
    multiply_rows(
        parts, transposed, bands, np.arange(0, transposed.shape[1] * pitch, pitch), length
    )
    for tap in range(taps):
        a, b = divmod(tap // size, taps // (size * size))
        target = row(row(image, u + a, v + b), tap % size)
        _add(length, (target,), (target, row(parts, tap)))


_add = lanewise(lambda a, b: [a + b])
_dot_products = lanewise(
    lambda bands, pixels: [band * x for band in bands for x in pixels], sums=_BANDS * _TAPS
)


@kernel
def add_to_filters(filters: np.ndarray, bands: np.ndarray, image: np.ndarray, run: Run) -> None:
    """Add to each tap the dot product of its band's run with the pixels that the tap reads."""
    count, size, depth, _ = filters.shape
    taps, (u, v, length) = size * depth * size, run
    sources = np.zeros(taps + _TAPS, np.intp)
    window_offsets(sources[:taps], image[None], 0, u, v, size)
    sums, totals = np.empty(_BANDS * _TAPS, filters.dtype), row(filters)
    for band in range(0, count, _BANDS):
        rows = row(bands, band), row(bands, band + 1), row(bands, band + 2), row(bands, band + 3)
        for tap in range(0, taps, _TAPS):
            pixels = offset_pointers(row(image), first(row(sources, tap), _EACH_TAP))
            _dot_products(length, offset_pointers(row(sums), _EACH_SUM), (rows, pixels))
            for b in range(min(_BANDS, count - band)):
                for k in range(min(_TAPS, taps - tap)):
                    totals[(band + b) * taps + tap + k] += sums[b * _TAPS + k]
