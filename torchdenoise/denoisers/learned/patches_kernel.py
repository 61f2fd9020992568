"""Helpers with which the filter bank kernels read image patches and accumulate into them.

Every image has three axes here. For a 2-D image and its filters, the middle axis has length 1.
"""

import numpy as np
from torch import Tensor

from ...backend.compiling import helper, kernel, planes, summing_kernel
from ...backend.products import matrix_rows
from ...ops.borders import pad_around

_GROUP = 6  # The number of bands whose products with a row of pixels are summed at once.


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
    return -(-bands // _GROUP) * _GROUP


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
            first = ((plane * x.shape[1] + u + a) * x.shape[2] + v + b) * x.shape[3]
            for c in range(size):
                sources[(a * depth + b) * size + c] = first + c


@summing_kernel
def add_to_window(
    image: np.ndarray,
    row: tuple[int, int],
    bands: np.ndarray,
    transposed: np.ndarray,
    parts: np.ndarray,
    size: int,
) -> None:
    """Add the adjoint of the filtering of one row to `image`, using the transposed filters."""
    width, taps = bands.shape[1], size * size * (size if image.shape[1] > 1 else 1)
    multiply_rows(parts, transposed, bands, np.arange(0, transposed.shape[1] * width, width), width)
    for tap in range(taps):
        a, b = divmod(tap // size, taps // (size * size))
        target, part = image[row[0] + a, row[1] + b, tap % size :], parts[tap]
        for j in range(width):
            target[j] += part[j]


@summing_kernel
def add_to_filters(
    filters: np.ndarray, bands: np.ndarray, image: np.ndarray, row: tuple[int, int]
) -> None:
    """Add to each tap the dot product of its band's row with the pixels that the tap reads."""
    count, size, depth, _ = filters.shape
    for first, u, v, column in np.ndindex(len(bands) // _GROUP, size, depth, size):
        group, pixels = bands[_GROUP * first :], image[row[0] + u, row[1] + v, column:]
        a = b = c = d = e = f = filters.dtype.type(0)
        for j in range(bands.shape[1]):
            x = pixels[j]
            a, b, c = a + group[0, j] * x, b + group[1, j] * x, c + group[2, j] * x
            d, e, f = d + group[3, j] * x, e + group[4, j] * x, f + group[5, j] * x
        for band, total in enumerate((a, b, c, d, e, f), _GROUP * first):
            if band < count:
                filters[band, u, v, column] += total
