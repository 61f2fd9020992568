"""The kernel for boundary extension, which works one row at a time."""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ..backend.compiling import bare_kernel, planes
from ..backend.lanewise import copy
from ..backend.memory import empty
from ..backend.pointers import row
from ..backend.threads import launch
from .borders import Margins, source_index
from .geometry import Size

sources = lru_cache(maxsize=256)(source_index)


def mirrored(size: int, window: int) -> np.ndarray:
    return sources(-(window // 2), size + window // 2, size, "symmetric")


def window_planes(x: Tensor, sides: Size) -> np.ndarray:
    """For each plane of `planes(x)`, return the indices of the planes that its windows cover."""
    if len(sides) == 2:
        return np.arange(math.prod(x.shape[:-2]))[:, None]
    return _plane_indices(x, sliding_window_view(mirrored(x.shape[-3], sides[0]), sides[0]))


def _plane_indices(x: Tensor, slices: np.ndarray) -> np.ndarray:
    """Convert slice indices to indices into `planes(x)`, for each volume. −1 is preserved."""
    starts = np.arange(0, math.prod(x.shape[:-2]), x.shape[-3]).reshape(-1, *[1] * slices.ndim)
    return np.where(slices < 0, -1, starts + slices).reshape(-1, *slices.shape[1:])


def extend(x: Tensor, margins: Margins, border: str) -> Tensor:
    axes = [
        sources(-before, size + after, size, border)
        for (before, after), size in zip(margins, x.shape[-len(margins) :], strict=True)
    ]
    result, images = empty(x, (*x.shape[: -len(margins)], *map(len, axes))), planes(x)
    slices = _plane_indices(x, axes[0]) if len(axes) == 3 else np.arange(len(images))
    arguments = images, planes(result), slices, *axes[-2:], margins[-1][0]
    launch(_extend, len(slices) * len(axes[-2]), x.numel() // 4, *arguments)
    return result


@bare_kernel
def _extend(
    start: int,
    stop: int,
    x: np.ndarray,
    result: np.ndarray,
    slices: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    before: int,
) -> None:
    width = x.shape[2]
    for job in range(start, stop):
        plane, source_row = row(slices)[job // len(rows)], row(rows)[job % len(rows)]
        line, pixels = row(row(result), job * len(columns)), row(x, plane, source_row)
        # What is not copied is padding: the whole row if it is zero, otherwise its two ends.
        copied = width if plane >= 0 and source_row >= 0 else 0
        copy(copied, (row(line, before),), (pixels,))
        for k in range(len(columns) - copied):
            j = k if k < before else k + copied
            line[j] = pixels[row(columns)[j]] if copied and row(columns)[j] >= 0 else 0
