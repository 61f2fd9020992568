"""How the kernels of the bands read an image, and write back to it.

To them every image has three axes. The middle one of a plane, and of its filters, has length 1.
"""

import numpy as np
from torch import Tensor

from ...backend.compiling import helper, kernel, planes, summing_kernel
from ...backend.products import matrix_rows
from ...ops.borders import pad_around

_GROUP = 6  # The bands whose products with a row of pixels are summed at once.


def volumes(x: Tensor, dims: int, kept: int = 0) -> np.ndarray:
    """`x` with three spatial axes, `kept` axes before them, and all others merged in front."""
    return planes(x.unsqueeze(-2) if dims == 2 else x, 3 + kept)


def mirrored(x: Tensor, filters: Tensor) -> np.ndarray:
    dims = filters.ndim - 1
    return volumes(pad_around(x, filters.shape[-1] - 1, dims), dims)


def as_matrix(filters: Tensor) -> np.ndarray:
    return planes(filters.flatten(1), 1)


@helper
def whole_groups(bands: int) -> int:
    """The rows that `add_to_filters` needs for so many bands."""
    return -(-bands // _GROUP) * _GROUP


@kernel
def times_rows(
    target: np.ndarray, matrix: np.ndarray, source: np.ndarray, offsets: np.ndarray, width: int
) -> None:
    """The rows of `target` are `matrix` times those that start at these `offsets` in `source`."""
    lines = np.arange(0, len(matrix) * target.shape[1], target.shape[1])
    matrix_rows(target, lines, source, offsets, matrix, width, False)


@helper
def point_at_window(
    sources: np.ndarray, x: np.ndarray, plane: int, u: int, v: int, size: int
) -> None:
    """Fill `sources` with the offsets of the row `u, v`, shifted to each place of a window."""
    deep = len(sources) // (size * size)
    for a in range(size):
        for b in range(deep):
            first = ((plane * x.shape[1] + u + a) * x.shape[2] + v + b) * x.shape[3]
            for c in range(size):
                sources[(a * deep + b) * size + c] = first + c


@summing_kernel
def add_to_window(
    image: np.ndarray,
    row: tuple[int, int],
    bands: np.ndarray,
    turned: np.ndarray,
    parts: np.ndarray,
    size: int,
) -> None:
    """The adjoint of filtering a row into `bands`, given the filters' transposed matrix."""
    width, taps = bands.shape[1], size * size * (size if image.shape[1] > 1 else 1)
    times_rows(parts, turned, bands, np.arange(0, turned.shape[1] * width, width), width)
    for place in range(taps):
        a, b = divmod(place // size, taps // (size * size))
        target, part = image[row[0] + a, row[1] + b, place % size :], parts[place]
        for j in range(width):
            target[j] += part[j]


@summing_kernel
def add_to_filters(
    filters: np.ndarray, bands: np.ndarray, image: np.ndarray, row: tuple[int, int]
) -> None:
    """Add to each tap the product of its band's row with the pixels that it read."""
    count, size, deep, _ = filters.shape
    for first, u, v, across in np.ndindex(len(bands) // _GROUP, size, deep, size):
        group, pixels = bands[_GROUP * first :], image[row[0] + u, row[1] + v, across:]
        a = b = c = d = e = f = filters.dtype.type(0)
        for j in range(bands.shape[1]):
            x = pixels[j]
            a, b, c = a + group[0, j] * x, b + group[1, j] * x, c + group[2, j] * x
            d, e, f = d + group[3, j] * x, e + group[4, j] * x, f + group[5, j] * x
        for band, total in enumerate((a, b, c, d, e, f), _GROUP * first):
            if band < count:
                filters[band, u, v, across] += total
