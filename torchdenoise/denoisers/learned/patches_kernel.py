"""How the kernels of the bands read an image, and write back to it.

To them every image has three axes. The middle one of a plane, and of its filters, has length 1.
"""

import numpy as np
from torch import Tensor

from ...backend.compiling import helper, planes, summing_kernel
from ...backend.rows import GROUP, address, grouped, matrix_rows
from ...ops.borders import surround


def volumes(x: Tensor, dims: int, kept: int = 0) -> np.ndarray:
    """`x` with three spatial axes, `kept` axes before them, and all others merged in front."""
    return planes(x.unsqueeze(-2) if dims == 2 else x, 3 + kept)


def mirrored(x: Tensor, filters: Tensor) -> np.ndarray:
    dims = filters.ndim - 1
    return volumes(surround(x, filters.shape[-1] - 1, dims), dims)


def as_matrix(filters: Tensor) -> np.ndarray:
    return grouped(planes(filters.flatten(1), 1))


@helper
def point_at_window(
    sources: np.ndarray, x: np.ndarray, plane: int, u: int, v: int, size: int
) -> None:
    """Fill `sources` with the addresses of the row `u, v`, shifted to each place of a window."""
    deep = len(sources) // (size * size)
    for a in range(size):
        for b in range(deep):
            first = ((plane * x.shape[1] + u + a) * x.shape[2] + v + b) * x.shape[3]
            for c in range(size):
                sources[(a * deep + b) * size + c] = address(x, first + c)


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
    sources = np.array([address(bands, b * width) for b in range(turned.shape[1])])
    matrix_rows(parts, sources, turned, width)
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
    for first, u, v, across in np.ndindex(len(bands) // GROUP, size, deep, size):
        group, pixels = bands[GROUP * first :], image[row[0] + u, row[1] + v, across:]
        a = b = c = d = e = f = filters.dtype.type(0)
        for j in range(bands.shape[1]):
            x = pixels[j]
            a, b, c = a + group[0, j] * x, b + group[1, j] * x, c + group[2, j] * x
            d, e, f = d + group[3, j] * x, e + group[4, j] * x, f + group[5, j] * x
        for band, total in enumerate((a, b, c, d, e, f), GROUP * first):
            if band < count:
                filters[band, u, v, across] += total
