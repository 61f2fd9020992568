"""Linear interpolation of a coarse map to a part of a larger image."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..backend.dispatch import primitive
from ..backend.tables import table
from .axes import along


def upsample_region(x: Tensor, size: Sequence[int], region: Sequence[slice]) -> Tensor:
    """Interpolate the last two axes bilinearly to `size`, computing only `region` of that."""
    for dim in (-1, -2):  # Columns first, while the map is small: indexing them is slow on a CPU.
        side, start = size[dim], region[dim].start
        stop = min(region[dim].stop, side)
        if x.shape[dim] == side:
            x = x.narrow(dim, start, stop - start)
        else:
            x = interpolate_axis(x, dim, start, stop, side)
    return x


@primitive(when=lambda x, dim, *_: dim == -2)
def interpolate_axis(x: Tensor, dim: int, start: int, stop: int, side: int) -> Tensor:
    key = start, stop, side, x.shape[dim]
    before, after = (x.index_select(dim, table(x, nearest_cells, *key, k)) for k in (0, 1))
    return before.lerp(after, along(table(x, fractions, *key), dim))


def _positions(start: int, stop: int, side: int, cells: int) -> np.ndarray:
    """Return the positions of these pixels in the map, where cell centres are integers."""
    pixels = np.arange(start, stop).astype(np.float64)
    return np.clip((pixels + 0.5) * cells / side - 0.5, 0, cells - 1)


def nearest_cells(start: int, stop: int, side: int, cells: int, offset: int) -> np.ndarray:
    return np.minimum(_positions(start, stop, side, cells).astype(np.int64) + offset, cells - 1)


def fractions(start: int, stop: int, side: int, cells: int) -> np.ndarray:
    return _positions(start, stop, side, cells) % 1
