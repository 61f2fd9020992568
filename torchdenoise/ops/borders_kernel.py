"""Margins, a row at a time."""

from functools import lru_cache

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, kernel, planes
from ..backend.threads import launch
from .borders import Margins, source_index

sources = lru_cache(maxsize=256)(source_index)


def mirrored(size: int, half: int) -> np.ndarray:
    return sources(-half, size + half, size, "symmetric")


def extend(x: Tensor, margins: Margins, border: str) -> Tensor:
    rows, columns = (
        sources(-before, size + after, size, border)
        for (before, after), size in zip(margins, x.shape[-2:], strict=True)
    )
    result, images = empty(x, (*x.shape[:-2], len(rows), len(columns))), planes(x)
    arguments = images, planes(result), rows, columns, margins[1][0]
    launch(_extend, len(images) * len(rows), x.numel() // 4, *arguments)
    return result


@kernel
def _extend(
    start: int,
    stop: int,
    x: np.ndarray,
    result: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    before: int,
) -> None:
    width = x.shape[2]
    for job in range(start, stop):
        plane, i = divmod(job, len(rows))
        row = rows[i]
        for j in range(width):
            result[plane, i, np.uintp(before + j)] = x[plane, row, j] if row >= 0 else 0
        for margin in range(len(columns) - width):
            j = margin if margin < before else margin + width
            result[plane, i, j] = x[plane, row, columns[j]] if min(row, columns[j]) >= 0 else 0
