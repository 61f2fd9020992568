"""How the kernels of the bands read an image, and write back to it."""

import numpy as np
from torch import Tensor

from ...backend.compiling import helper, planes, summing_kernel
from ...backend.rows import GROUP, address, grouped, matrix_rows
from ...ops.borders import surround


def mirrored(x: Tensor, filters: Tensor) -> np.ndarray:
    return planes(surround(x, filters.shape[-1] - 1))


def as_matrix(filters: Tensor) -> np.ndarray:
    return grouped(planes(filters.flatten(1), 1))


@helper
def point_at_window(sources: np.ndarray, x: np.ndarray, plane: int, row: int, size: int) -> None:
    """Fill `sources` with the addresses of a row shifted to each place of a `size`² window."""
    for down in range(size):
        for across in range(size):
            place = (plane * x.shape[1] + row + down) * x.shape[2] + across
            sources[down * size + across] = address(x, place)


@summing_kernel
def add_to_window(
    image: np.ndarray, row: int, size: int, bands: np.ndarray, turned: np.ndarray, parts: np.ndarray
) -> None:
    """The adjoint of filtering a row into `bands`, given the filters' transposed matrix."""
    width = bands.shape[1]
    sources = np.array([address(bands, b * width) for b in range(turned.shape[1])])
    matrix_rows(parts, sources, turned, width)
    for place in range(size * size):
        target, part = image[row + place // size, place % size :], parts[place]
        for j in range(width):
            target[j] += part[j]


@summing_kernel
def add_to_filters(filters: np.ndarray, bands: np.ndarray, image: np.ndarray, row: int) -> None:
    """Add to each tap the product of its band's row with the pixels that it read."""
    count, size, _ = filters.shape
    for first, down, across in np.ndindex(len(bands) // GROUP, size, size):
        group, pixels = bands[GROUP * first :], image[row + down, across:]
        a = b = c = d = e = f = filters.dtype.type(0)
        for j in range(bands.shape[1]):
            x = pixels[j]
            a, b, c = a + group[0, j] * x, b + group[1, j] * x, c + group[2, j] * x
            d, e, f = d + group[3, j] * x, e + group[4, j] * x, f + group[5, j] * x
        for band, total in enumerate((a, b, c, d, e, f), GROUP * first):
            if band < count:
                filters[band, down, across] += total
